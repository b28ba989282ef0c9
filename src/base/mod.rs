//! Small tools that any folder may use. They know nothing of caching.

pub mod address;
pub mod bit_rate;
pub mod clock;
pub mod cpu_cache;
pub mod detached;
#[cfg(test)]
pub mod fuzz;
pub mod header_case;
pub mod heap;
pub mod host_set;
pub mod hours;
pub mod html;
pub mod lines;
pub mod lock;
pub mod panics;
pub mod pattern;
pub mod private_file;
pub mod str_enum;
pub mod traffic;
pub mod units;
