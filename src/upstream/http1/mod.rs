//! HTTP/1 to an origin, as lenient as a browser's.
//!
//! A connection is used again only if there is no doubt where the last response ended.

mod connection;
mod fields;
mod framing;
mod request;
mod response;

pub use self::connection::Http1Connection;
pub use self::response::HeadLimits;
