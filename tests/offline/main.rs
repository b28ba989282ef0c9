//! The commands that work on logs and models. They share one test binary, and so one set of
//! helpers.

mod logs;
mod simulate;
mod support;
mod traces;
mod train;
