//! Who may use the proxy, where they may go, and whose tunnels are decrypted.
//!
//! A client is judged by its address, a target by its host and port, and a destination by the
//! address that its name resolves to. The same rules bind requests, stored responses, pooled
//! connections and prefetches. Apart from `passwords.rs` and `list_file.rs`,
//! nothing here does I/O or reads a clock.

mod condition;
mod constraints;
mod denied;
mod destination;
mod hosts;
mod intercept;
mod list_file;
mod list_line;
mod ordered;
mod password_hash;
mod passwords;
mod principal;
mod rules;
mod turns;

pub use self::condition::Facts;
pub use self::constraints::Constraints;
pub use self::denied::{Denied, Label};
pub use self::destination::{DestinationRules, reaches};
pub use self::hosts::HostRules;
pub use self::intercept::InterceptRules;
pub use self::ordered::{Limit, Terms, Verdict};
pub use self::passwords::{Credentials, Passwords, SignInError};
pub use self::principal::{Principal, User};
pub use self::rules::{AccessRules, Route, X_FORWARDED_FOR};
