//! The contract between a store and its eviction policy.
//!
//! A policy holds exactly the objects that were admitted and have been neither removed nor given as
//! victims. Their sizes add up to its [`Usage`], which is within its capacity whenever a call
//! returns.

use std::sync::Arc;

use crate::base::traffic::{Id, Place};
use crate::learn::Model;
use crate::learn::features::Traits;

/// One use of an object.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    /// The stored object. It equals `url` unless the response has variants.
    pub id: Id,
    pub url: Id,
    pub place: Place,
    pub client: Id,
    /// What the object costs this tier, in bytes.
    pub size: u64,
    pub fetch_ms: u32,
    pub is_page: bool,
    /// The host matches `cache.prefer`.
    pub preferred: bool,
}

impl Access {
    pub(super) fn traits(&self) -> Traits {
        Traits {
            size: self.size,
            fetch_ms: self.fetch_ms,
            is_page: self.is_page,
        }
    }
}

/// Why an object enters a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A client asked for it, so this also counts as a request.
    Requested,
    Prefetched,
    /// It was found on disk at start-up, or it changed size. Nobody asked.
    Restored,
}

/// Bytes held, by tier. A policy with a single tier counts it as short-term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub short_term: u64,
    pub long_term: u64,
}

/// Decides which objects a store keeps. It is told of each use, and never touches the objects
/// themselves.
pub trait Policy: Send {
    /// A request was answered with a stored object. One that this policy does not hold only adds to
    /// its history.
    fn hit(&mut self, access: &Access);

    /// Takes an object in, or gives a held one its new size, and adds to `victims` all that must
    /// leave for the rest to fit. The newcomer may be among them.
    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>);

    /// Gives up the object of least worth, for when something other than capacity has run out.
    fn evict(&mut self) -> Option<Id>;

    /// Forgets that an object is held, as after a purge.
    fn remove(&mut self, id: Id);

    fn usage(&self) -> Usage;

    /// Sets how many requests for `url` the predictors now expect. The caller bounds how many URLs
    /// are above 0.
    fn expect(&mut self, _url: Id, _weight: f32) {}

    /// Offers a newly trained model. A policy must work without one.
    fn set_model(&mut self, _model: &Arc<Model>) {}
}
