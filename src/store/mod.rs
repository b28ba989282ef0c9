//! Holds responses in memory, on disk and in the shared tier. Policies choose the victims.
//!
//! From the bottom: `body/` is a body in extents, and `object.rs` a stored response. `memory.rs`,
//! `disk/` and `shared/` are the tiers. `tiers.rs` puts them together as [`Store`], whose
//! operations are in `insert.rs`, `slices.rs`, `find.rs` and `purge.rs`.
//!
//! A tier may lose an object at any time. It never gives one that is damaged or has been purged.

mod body;
mod directory;
mod disk;
mod find;
mod insert;
mod list_file;
mod listing;
mod memory;
mod object;
mod open;
mod packed;
mod purge;
mod purges;
mod record;
mod scope;
mod shared;
mod slices;
mod table;
mod tiers;

pub use self::body::{
    BodyError, Content, FetchedRange, FillBody, Interest, RangeFetcher, RangeSupport, Reader,
    SLICE, Supply,
};

pub use self::find::{Found, Tier};
pub use self::listing::{Holding, Listing};
pub use self::object::{Body, Head, Key, Object};
pub use self::open::Settings;
pub use self::packed::PackedFields;
pub use self::scope::Purge;

pub use self::tiers::{FillContext, Store};
