//! Writes our access log, and reads ours and other people's.

pub mod read;
