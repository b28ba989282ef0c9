//! A body in slices, which fills write and any number of readers follow.
//!
//! Every reader gets the bytes of the one response that began the body. A slice fetched later is
//! accepted only under the same strong validator and length, or if its digest equals the one first
//! seen. This folder knows no tier and no URL: it reaches the tiers through [`SliceStore`], and the
//! origin through [`RangeFetcher`].

mod backend;
mod content;
mod detour;
mod fill;
mod pool;
mod reader;
mod slices;
mod state;
#[cfg(test)]
mod tests;

pub use self::backend::{BodyError, FetchedRange, FillBody, RangeFetcher, SliceError, SliceStore};
pub use self::content::{Content, Interest};
pub use self::fill::{BodyHandle, Fill};
pub use self::pool::{FillLimits, FillPool};
pub use self::reader::{Reader, Supply};
pub use self::slices::{SLICE, SealedSlice, aligned, slice_span};
pub use self::state::RangeSupport;
