//! Writes our access log, and reads ours and other people's.

mod file;
mod line;
pub mod read;
mod write;

pub use self::file::files;
pub use self::line::{Line, Outcome, Shareable, printable};
pub use self::write::AccessLog;
