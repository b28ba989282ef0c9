//! A body in extents, which fills write and any number of readers follow.
//!
//! Every reader gets the bytes of the one response that began the body. Bytes fetched later are
//! accepted only under the same strong validator and length, or if their digest equals the one
//! first seen. Only what a reader lacks is fetched, and only a little ahead of it.
//!
//! This folder knows no tier and no URL: it reaches the tiers through [`ExtentStore`], and the
//! origin through [`RangeFetcher`].

mod backend;
mod content;
mod cursor;
mod detour;
mod extents;
mod fill;
mod filling;
mod pool;
mod reader;
mod reading;
mod state;
#[cfg(test)]
mod tests;

pub use self::backend::{
    BodyError, ExtentError, ExtentStore, FetchedRange, FillBody, RangeFetcher,
};
pub use self::content::{Content, Interest};
pub use self::extents::{OnDisk, SLICE, SealedExtent, slice_span};
pub use self::fill::{BodyHandle, Fill};
pub use self::pool::{FillLimits, FillPool};
pub use self::reader::{Reader, Supply};
pub use self::state::RangeSupport;
