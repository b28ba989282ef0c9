//! What interception needs of TLS: reading a ClientHello, and certificates in an origin's name.

mod authority;
pub mod hello;
mod validity;

pub use self::authority::Authority;
