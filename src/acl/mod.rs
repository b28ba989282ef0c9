//! Who may use the proxy, where they may go, and whose tunnels are decrypted.
//!
//! A client is judged by its address, a target by its host and port, and a destination by the
//! address that its name resolves to. The same rules bind requests, stored responses, pooled
//! connections and prefetches. Apart from `passwords.rs`, nothing here does I/O or reads a clock.

mod constraints;
mod denied;
mod destination;
mod hosts;
mod intercept;
mod passwords;
mod principal;
mod rules;
mod turns;

pub use self::constraints::Constraints;
pub use self::denied::Denied;
pub use self::destination::{DestinationRules, reaches};
pub use self::hosts::HostRules;
pub use self::intercept::InterceptRules;
pub use self::passwords::{Credentials, Passwords, SignInError};
pub use self::principal::Principal;
pub use self::rules::{AccessRules, Route, X_FORWARDED_FOR};
