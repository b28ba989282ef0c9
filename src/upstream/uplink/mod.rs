//! Puts the pacer's decisions into effect on the sockets to origins.
//!
//! Every such socket is an [`OriginSocket`], whatever is spoken on it. One that crosses the link
//! reports to [`Uplink`] while it is busy, and a task then samples it, sets its receive window and
//! tops up what it may read. An idle socket, and one on the LAN, costs that task nothing.

mod flow;
mod socket;
mod state;
mod tcp;
mod ticker;

pub use self::flow::{Flow, Owner, Promotion};
pub use self::socket::OriginSocket;
pub use self::state::{Hop, Uplink, User};
