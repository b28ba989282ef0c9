//! Connections from clients: accepting them, speaking HTTP on them, and their limits.
//!
//! From the outside in: `listen.rs` accepts, `lifecycle.rs` follows a connection to its end,
//! `http.rs` runs hyper, and `service.rs` hands each request to the proxy. Under hyper lie three
//! streams: `batch.rs`, `gate/` and `timeouts.rs`.
//!
//! hyper alone judges where a request's body ends. No client can keep a connection without a limit
//! on its wait.

mod batch;
mod body;
mod burst;
mod connection;
mod gate;
mod gateway;
mod gauge;
mod http;
mod intercept;
mod lifecycle;
mod limiter;
mod listen;
mod proxy_protocol;
mod service;
mod settings;
mod state;
mod timeouts;
mod tls;
mod transparent;

pub use self::burst::end as end_burst;
pub use self::lifecycle::Port;
pub use self::listen::{accept, listen};
pub use self::settings::Settings;
pub use self::state::Server;
pub use self::tls::Authority;
