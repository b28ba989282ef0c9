//! RFC 9110 and RFC 9111 as pure functions.

pub mod presets;
pub mod rules;
pub mod url;
