//! Predictors for prefetching. Each sees one request and reports the objects that may follow, with
//! probabilities.
//!
//! `clusters`, `markov` and `ngram` read a trained model. `follow` and `parts` learn as requests
//! arrive. `blend` weighs them all. `hosts` and `segments` stand apart: they predict tunnels, and
//! URLs that were never seen.
//!
//! To add one, give it a file, a [`Kind`] and an [`interface::Source`], and call it where
//! [`Predictors`] gathers opinions. Nothing here has I/O or reads a clock, and every table has a
//! fixed size or a budget.

mod asked;
mod blend;
pub mod bounded;
mod clusters;
mod follow;
mod follower;
mod followers;
pub mod hosts;
mod interface;
mod kind;
mod markov;
mod ngram;
mod parts;
mod predictors;
pub mod segments;
mod visit;

pub use self::interface::{Candidate, Step};
pub use self::kind::Kind;
pub use self::predictors::{Predictors, Saved};
