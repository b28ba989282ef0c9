//! What a request means: who sent it, whether it is allowed, and whether it is for the cache, for
//! a tunnel or for the proxy's own pages.
//!
//! `handler.rs` names the steps. Every request gets a response, and `error.rs` alone makes the
//! error pages. Nothing is fetched for a request before it has passed the access rules.

mod admission;
mod auto_config;
mod block_page;
mod error;
mod handler;
mod headers;
mod intercept_bypass;
mod limited;
mod local;
mod meter;
mod pins;
mod settings;
mod splice;
mod state;
mod target;
mod transaction;
mod transfer;
mod tunnel;
mod tunnelled;
mod upgrade;

pub use self::error::ProxyError;
pub use self::handler::ClientRequest;
pub use self::headers::SEC_PURPOSE;
pub use self::settings::Settings;
pub use self::state::Proxy;
pub use self::transaction::{ConnectionInfo, Ingress, Transaction};
pub use self::transfer::{carry, carry_socket};
pub use self::tunnel::{Handled, Takeover, TunnelTarget};
