//! Answers an admitted request from the store, from the origin, or from both.
//!
//! `serve.rs` names the steps. `lookup.rs` says what the store has, `fetch.rs` goes to the origin,
//! and `insert.rs` stores the answer. `respond.rs` makes the reply from a stored response, and
//! `relay.rs` from one that is not stored. `downloads/` takes the URLs of registries and other
//! download services, which a key made of the URL would never hit.
//!
//! A client is served only what it could have fetched itself. Whatever goes wrong with a stored
//! copy, the request is still forwarded plainly. Section numbers without an RFC are RFC 9111's.

mod ahead;
mod backoff;
mod bypass;
mod compression;
mod decoded;
mod decoder;
mod downloads;
mod draft;
mod error;
mod fetch;
mod hit_for_miss;
mod insert;
mod lock;
mod lookup;
mod outages;
mod payload;
mod peek;
mod placement;
mod prefetches;
mod range_fetcher;
mod read;
mod relay;
mod request;
mod rescue;
mod respond;
mod rest;
mod resume;
mod serve;
mod settings;
mod state;
mod status;
#[cfg(test)]
mod tests;

pub use self::downloads::NotFollowed;
pub use self::error::CacheError;
pub use self::payload::{Payload, Reply};
pub use self::relay::relay;
pub use self::request::{CacheRequest, Purpose, RequestHead, clean};
pub use self::settings::Settings;
pub use self::state::Cache;
