//! The tier that several nodes share, in Redis or Valkey. A URL is a hash with a field for each
//! variant, and purges travel through a journal. docs/formats.md describes both.
//!
//! The server may be down, refuse writes, or forget those that it has acknowledged. So a purge is
//! in the `outbox` until the server has it and in the `ledger` from then on, and the `follower`
//! repeats those that the journal has lost. No object is taken from the server while a purge that
//! covers it is undone there.
//!
//! From the bottom: a `link` is one connection, and a `session` is all of them for as long as the
//! server answers. `tier.rs` has the state, and its operations are in `read.rs`, `write.rs`,
//! `send.rs` and `connect.rs`. While there is no session, this tier holds nothing and costs
//! nothing.

mod bookmark;
mod connect;
mod delete;
mod entry;
mod follower;
mod journal;
mod lane;
mod ledger;
mod link;
mod lost;
mod outbox;
mod read;
mod send;
mod session;
mod settings;
mod tier;
mod write;

pub use self::settings::Settings;
pub use self::tier::Shared;
