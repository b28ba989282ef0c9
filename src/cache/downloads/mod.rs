//! Serves the URLs of registries, model hubs, release pages and update networks, whose bodies a
//! key made of the URL would never hit. docs/downloads.md states the rules:
//!
//! - The origin admits each request before a stored body is served to it.
//! - A digest is believed only once the bytes have matched it.
//! - A body crosses to another repository, or stands in for an origin in trouble, only if it is
//!   public: once given to a request that said nothing of who was asking.
//!
//! `serve.rs` chooses by the URL's role among `registry.rs`, `manifests.rs`, `realm.rs` and
//! `files.rs`. Large bodies go through `bodies.rs`. What leads a client to one is kept as small
//! records, in `steps.rs`.

mod admission;
mod bodies;
mod by_url;
mod exchange;
mod fetching;
mod fields;
mod files;
mod gaps;
mod held;
mod images;
mod inventory;
mod keys;
mod manifests;
mod projects;
mod proofs;
mod reading;
mod realm;
mod redirects;
mod registry;
mod removal;
mod savings;
mod serve;
mod state;
mod steps;
mod survey;
mod tags;
mod tokens;
mod verify;
mod versions;

pub use self::redirects::NotFollowed;
pub use self::serve::{adapted, serve};
pub use self::state::Downloads;
