//! Turns a panic of ours into a value, so that it is reported as ours and spoils only its own work.

use std::panic::AssertUnwindSafe;

use futures_util::{FutureExt, TryFutureExt};

/// The panic hook has already written its message and place to standard error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Panicked;

/// Whatever `work` holds is dropped by the unwinding, and our locks do not poison. Large work is
/// best pinned first, or it is copied several times.
pub fn catch<T>(work: impl Future<Output = T>) -> impl Future<Output = Result<T, Panicked>> {
    AssertUnwindSafe(work).catch_unwind().map_err(|_| Panicked)
}
