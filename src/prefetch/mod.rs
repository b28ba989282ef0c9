//! When to fetch ahead.

pub mod plan;
