//! HTTP/2 to origins. Section numbers are RFC 9113's.
//!
//! Many clients share a connection, and none may wait for another: a request that would is given
//! another connection. No PING is ever sent, as gRPC servers hang up on those, and an unanswered
//! one would turn a pause of the link into the end of every download.

mod ledger;
mod session;
mod sessions;
mod stream;
mod upload;

pub use self::ledger::UploadSize;
pub use self::session::{Applicant, Session, Slot};
pub use self::sessions::{Sessions, Turn};
pub use self::stream::Http2Stream;
