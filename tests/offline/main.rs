//! The commands that work on logs, models and configs. They share one test binary, and so one set of
//! helpers.

mod explain;
mod import;
mod logs;
mod simulate;
mod support;
mod traces;
mod train;
