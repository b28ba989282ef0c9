//! What the commands that work on logs and models have in common.
//!
//! Results go to standard output and all else to standard error, so that a result can be piped.

mod logs;
mod output;
mod progress;

pub use self::logs::{is_among, read_logs};
pub use self::output::{print, print_json};
pub use self::progress::Progress;
