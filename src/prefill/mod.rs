//! Fetches URLs and images before anyone asks: on the operator's order, and in the night.
//!
//! A prefill is a client without credentials, inside the process. Its requests meet the access
//! rules and the cache as any others do, take what is left of the link, and reach no log.
//!
//! `job.rs` fetches a URL and `pull.rs` an image. `orders.rs` runs those that the admin port is
//! given, and `schedule.rs` the config's and those that `habits.rs` finds in the log.

mod habits;
mod job;
mod orders;
mod pull;
mod schedule;
mod state;

pub use self::orders::{MAX_FINISHED, MAX_ORDERS, Orders};
pub use self::state::{Prefiller, Settings};
