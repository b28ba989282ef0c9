//! Requests in, model out.

pub struct Model;
