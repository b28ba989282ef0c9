//! Names to addresses, and to the full names that they stand for.
//!
//! Addresses come from the system's resolver alone, so they are those that any program here would
//! get. It blocks and cannot be cancelled, so while the link is down each lookup holds a thread for
//! long. That must hold up neither the LAN's names nor those that are known already.

mod answers;
mod hosts_file;
mod lanes;
mod meaning;
mod overrides;
mod probe;
mod query;
mod resolver;
mod search;
mod system;

pub use self::meaning::Stage;
pub use self::overrides::{Overrides, known};
pub use self::resolver::Resolver;
