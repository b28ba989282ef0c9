//! Learns from live requests, and fetches ahead. `plan/` decides, and this connects it to the
//! cache.
//!
//! Requests never wait for any of it. A prefetch is made under the access rules of the client that
//! it is for, and never with that client's credentials.

mod ahead;
mod learner;
mod prefetcher;
mod profiles;
mod settings;

pub use self::prefetcher::{Parts, Prefetcher};
pub use self::settings::Settings;
