//! The way to origins: DNS, dialling, pools, TLS and the parent proxy.
//!
//! No connection is opened or reused for a client whose rules deny its address, and none leads to
//! the proxy's own ports. Every wait has a limit. A request is sent twice only if the origin cannot
//! have acted on it, or if its method is idempotent.

mod account;
mod admission;
mod body;
mod client;
mod client_body;
mod connection;
mod connector;
mod dialer;
mod dns;
mod error;
mod happy_eyeballs;
mod http1;
mod http2;
mod listeners;
mod obstacles;
mod pool;
mod request;
mod retry;
mod settings;
mod stall;
mod stream;
mod tls;
mod tls_stream;
mod uplink;
mod upload;
mod verifier;
mod warm;

pub use self::account::{Account, Accounts, Allowances};
pub use self::body::OriginBody;
pub use self::client::{Upstream, UpstreamResponse};
pub use self::dns::known as known_addresses;
pub use self::error::UpstreamError;
pub use self::listeners::Listeners;
pub use self::obstacles::Obstacle;
pub use self::request::UpstreamRequest;
pub use self::settings::{ConnectOptions, Pin, Settings};
pub use self::stream::{Duplex, Pipe};
pub use self::tls::crypto;
pub use self::uplink::{OriginSocket, Promotion, Uplink, User};
pub use self::upload::{Progress, Upload};
