//! The commands that work on a running proxy.

mod health;
mod list;
mod port;
mod prefill;
mod purge;

pub use self::health::Health;
pub use self::list::List;
pub use self::prefill::Prefill;
pub use self::purge::Purge;
