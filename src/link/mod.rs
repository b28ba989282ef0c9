//! Decides how the uplink is shared. It has no I/O and reads no clock, so tests run it in virtual
//! time. docs/link.md gives the reasons.
//!
//! The queue forms in front of the link, out of our reach. All that a receiver can do is to hold
//! back the flows that would fill it (RFC 9840). On each tick, [`Pacer`] is given a [`Sample`] of
//! every busy connection, and gives each flow that is to be held back an [`Allowance`]:
//!
//! 1. `flow.rs`: is the flow sparse, bulk or background?
//! 2. `capacity.rs`: is there a queue, and at what rate does it stay short?
//! 3. `headroom.rs`: how much of that rate is kept free for sparse flows?
//! 4. `share.rs`: the rest goes equally to clients, and within a client equally to its flows.
//!
//! A sparse flow is never held back, and no allowance is ever zero.

mod bucket;
mod capacity;
mod flow;
mod headroom;
mod messages;
mod pacer;
mod share;
#[cfg(test)]
mod tests;

pub use self::bucket::Bucket;
pub use self::messages::{Allowance, Estimate, Priority, Rate, Sample, Seconds};
pub use self::pacer::Pacer;
