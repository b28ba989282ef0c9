//! What to prefetch and when. It has no I/O and no clock, so the proxy and the simulator run the
//! same object.
//!
//! Report each request with [`Planner::requested`] and [`Planner::answered`]. After any report, and
//! at [`Planner::wake_at`], pass on [`Planner::drain_expectations`] and call [`Planner::next`]
//! until it gives `None`.
//!
//! A predictor's candidate becomes a fetch by passing, in this order:
//!
//! 1. `safe`: the URL is known to be shareable.
//! 2. `odds`: it is likely enough for its size.
//! 3. `queue` and `activity`: a part of a page goes at once, and a guess waits for an idle client
//!    and a quiet link.
//! 4. `in_flight` and `budget`: there is room on the link, and the bytes have been earned.
//! 5. `savings`: what it may waste has been saved against an LRU cache.
//!
//! `page_loads` takes back the parts of a page that its client turns out not to be loading.

mod activity;
mod budget;
mod expectations;
mod in_flight;
mod messages;
mod odds;
mod page_loads;
mod planner;
mod queue;
mod safe;
mod savings;
mod state;
#[cfg(test)]
mod tests;

pub use self::messages::{Answer, Held, Link, Outcome, Prefetch, Request, Saving, Settings};
pub use self::planner::Planner;
pub use self::state::State;
