//! Trains a [`Model`] from a [`trace::Trace`] of past requests. Nothing here has I/O or reads a
//! clock.
//!
//! A model has two halves. For eviction, `history` and `features` describe an object, `rows` labels
//! those descriptions, and `horizons` fits the classifiers of `classify` to them. For prefetching,
//! `visits` splits the trace into sessions, from which `clusters` and `rules` are mined, and
//! `shareable` lists what may be fetched.
//!
//! Every random draw is seeded, so the same trace always gives the same model.

pub mod classify;
pub mod clusters;
pub mod features;
mod fit;
pub mod history;
pub mod horizons;
pub mod model;
mod navigation_graph;
pub mod rows;
pub mod rules;
mod settings;
pub mod shareable;
pub mod trace;
mod verdict;
pub mod visits;

pub use self::fit::{navigation, train};
pub use self::model::Model;
pub use self::settings::{Settings, Thresholds, group_of};
pub use self::verdict::Verdict;
