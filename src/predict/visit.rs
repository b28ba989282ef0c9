//! What the predictors remember of one client's present visit (session).

use super::bounded::Weigh;
use super::interface::Step;
use super::{follow, ngram, parts};
use crate::base::traffic::{Id, Millis};
use crate::learn::visits::{ForwardPath, LONGEST_PATH, VISIT_GAP};

#[derive(Default)]
pub struct Visit {
    /// New for each visit, so that what the client asked for in an earlier one no longer counts as
    /// held.
    pub id: Id,
    last_request: Option<Millis>,
    pub trail: follow::Trail,
    pub loads: parts::Loads,
    /// For `markov`.
    pub path: ForwardPath,
    /// For `ngram`, the oldest first.
    pub latest_pages: Vec<Id>,
}

impl Weigh for Visit {
    fn heap_bytes(&self) -> usize {
        let typical_path = (LONGEST_PATH / 2) * size_of::<Id>();
        self.trail.heap_bytes() + self.loads.heap_bytes() + typical_path
    }
}

impl Visit {
    /// Adds a request, which after a long silence starts a new visit.
    pub fn advance(&mut self, step: &Step) {
        if self
            .last_request
            .is_none_or(|last| step.at.saturating_sub(last) > VISIT_GAP)
        {
            let client = Id::of_client(step.client);
            let id = Id(client.0.wrapping_add(step.at).wrapping_mul(Id::MIXER));
            *self = Self {
                id,
                ..Self::default()
            };
        }
        self.last_request = Some(step.at);
        if step.is_page {
            self.path.step(step.url, step.referrer, |_| ());
            if self.latest_pages.len() == ngram::LONGEST_HEAD {
                self.latest_pages.remove(0);
            }
            self.latest_pages.push(step.url);
        }
        debug_assert!(self.latest_pages.len() <= ngram::LONGEST_HEAD);
    }
}
