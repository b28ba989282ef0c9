//! The other half of `follow`: all the parts of a page, however many and however deeply imported.

use std::collections::VecDeque;

use super::Step;
use super::followers::{Estimate, Followers};
use crate::base::traffic::{Id, Millis};

const MOST_PARTS: usize = 128;
/// Tabs and frames load side by side.
const OPEN_PAGES: usize = 4;
/// A page has finished loading after this long without a part.
const SILENCE: Millis = 15_000;

pub fn table() -> Followers {
    Followers::new(2 << 20, MOST_PARTS)
}

/// The pages that one client is loading.
#[derive(Default)]
pub struct Loads(VecDeque<Load>);

struct Load {
    /// Without its query, as referrers are.
    page: Id,
    last: Millis,
    /// Each with and without its query.
    parts: Vec<(Id, Id)>,
}

impl Loads {
    pub fn step(
        &mut self,
        table: &mut Followers,
        step: &Step,
        holds: impl Fn(Id) -> bool,
        report: impl FnMut(Estimate),
    ) {
        self.0
            .retain(|load| step.at.saturating_sub(load.last) <= SILENCE);
        if step.is_page {
            self.0.truncate(OPEN_PAGES - 1);
            self.0.push_front(Load {
                page: step.bare_url,
                last: step.at,
                parts: Vec::new(),
            });
            table.lead(step.bare_url, holds, report);
        } else if let Some(load) = self.owner(step.referrer)
            && load.parts.len() < MOST_PARTS
            && load.parts.iter().all(|&(url, _)| url != step.url)
        {
            load.last = step.at;
            load.parts.push((step.url, step.bare_url));
            table.follow(load.page, step.url, holds(step.url), true);
        }
    }

    /// The latest page that the referrer is, or is a part of, and otherwise the latest of all.
    fn owner(&mut self, referrer: Option<Id>) -> Option<&mut Load> {
        let itself = |referrer| self.0.iter().position(|load| load.page == referrer);
        let importer = |referrer| {
            self.0
                .iter()
                .position(|load| load.parts.iter().any(|part| part.1 == referrer))
        };
        let index = referrer.and_then(|referrer| itself(referrer).or_else(|| importer(referrer)));
        self.0.get_mut(index.unwrap_or(0))
    }

    pub fn heap_bytes(&self) -> usize {
        let parts: usize = self.0.iter().map(|load| load.parts.capacity()).sum();
        self.0.capacity() * size_of::<Load>() + parts * size_of::<(Id, Id)>()
    }
}
