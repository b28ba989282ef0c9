//! Learning from live requests, and fetching ahead. `plan` decides; the rest connects it to the running proxy.

mod inbox;
mod learner;
mod profile;
mod trainer;

pub use self::inbox::{Ended, Event, Inbox, Started};
pub use self::learner::Learner;
pub use self::profile::Profile;
