//! What the pacer is told, and what it answers.

use std::net::IpAddr;

pub type Seconds = f64;
/// Bytes of payload a second.
pub type Rate = f64;

/// The payload of a full packet, in bytes.
pub(super) const SEGMENT: f64 = 1448.0;
/// What a sender may send at once on a new connection (RFC 6928).
pub(super) const INITIAL_WINDOW: f64 = 10.0 * SEGMENT;
/// The share of a link's rate that is left after the headers of full packets.
pub(super) const PAYLOAD_SHARE: f64 = 0.96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Somebody is waiting for it.
    Foreground,
    /// A prefetch.
    Background,
}

/// One connection, as it stands at a tick. A flow that is left out of a tick has fallen idle.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub id: u64,
    pub client: IpAddr,
    pub priority: Priority,
    /// Bytes that have arrived since the last tick.
    pub arrived: u64,
    /// Bytes that have arrived and have not been read.
    pub backlog: u64,
    /// The length of the response that it carries, or 0 if that is not known.
    pub announced: u64,
    /// Whether it has carried next to nothing yet, so that `least_rtt` is its handshake's.
    pub is_new: bool,
    /// Since we last sent it data, which may have been a request.
    pub since_sent: Seconds,
    /// Since it last brought data.
    pub since_arrived: Seconds,
    /// The shortest round trip of its life. `None` where the system does not tell.
    pub least_rtt: Option<Seconds>,
    /// The round trip that its data now takes. A sender's pauses add to it.
    pub rtt: Option<Seconds>,
}

/// How far a flow is held back until the next tick.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    /// How fast it may be read.
    pub rate: Rate,
    /// The bytes that may be read at once.
    pub burst: u64,
    /// The receive window to advertise, in bytes.
    pub window: u64,
}

/// What is known of the link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    /// In bytes a second with headers, as links are sold. `None` until it is set, or a queue has
    /// shown it.
    pub rate: Option<f64>,
    pub queue_delay: Seconds,
    /// Whether any flow is being held back.
    pub is_pacing: bool,
    /// The link carries at least this.
    pub known_rate: Rate,
    /// A typical flow's, without queues. `None` before the first.
    pub rtt: Option<Seconds>,
}
