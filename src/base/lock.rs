//! The order of the locks that are ever held together, which rules out a deadlock among them.
//!
//! A thread may take one only while all that it holds come earlier in [`Rank`]. Debug builds check
//! that at every lock. Any other mutex in the tree is a leaf, and no ranked one is taken under it.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard};

#[derive(Clone, Copy, Debug)]
pub enum Rank {
    Planner,
    Insights,
    MemoryPolicy,
    DiskIndex,
    BodyState,
}

thread_local! {
    /// One bit for each rank that this thread holds.
    static HELD: Cell<u8> = const { Cell::new(0) };
}

pub struct RankedMutex<T> {
    rank: Rank,
    inner: Mutex<T>,
}

/// It is not `Send`, so no task can hold it across an await.
pub struct RankedGuard<'a, T> {
    bit: u8,
    inner: MutexGuard<'a, T>,
}

impl<T> RankedMutex<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self {
            rank,
            inner: Mutex::new(value),
        }
    }

    #[track_caller]
    pub fn lock(&self) -> RankedGuard<'_, T> {
        let bit = 1 << self.rank as u8;
        if cfg!(debug_assertions) {
            debug_assert!(HELD.get() < bit, "{:?} is locked out of order", self.rank);
            HELD.set(HELD.get() | bit);
        }
        RankedGuard {
            bit,
            inner: self.inner.lock(),
        }
    }
}

impl<T> Drop for RankedGuard<'_, T> {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !self.bit);
        }
    }
}

impl<T> Deref for RankedGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for RankedGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    fn may_nest(outer: Rank, inner: Rank) -> bool {
        let outer = RankedMutex::new(outer, ());
        let inner = RankedMutex::new(inner, ());
        let _held = outer.lock();
        catch_unwind(AssertUnwindSafe(|| drop(inner.lock()))).is_ok()
    }

    #[test]
    #[cfg_attr(not(debug_assertions), ignore = "needs a debug build")]
    fn only_a_later_rank_can_be_locked_under_another() {
        assert!(!may_nest(Rank::BodyState, Rank::DiskIndex));
        assert!(!may_nest(Rank::BodyState, Rank::BodyState));
        assert!(may_nest(Rank::DiskIndex, Rank::BodyState));
    }
}
