//! The other half of `follow`: all the parts of a page, however many and however deeply imported.
//!
//! A part is an embedded object, such as an image or a script. Each counts once for the page that
//! it was loaded with.

use std::collections::VecDeque;

use super::followers::{Followers, Sighting};
use super::interface::{Estimate, Step};
use crate::base::traffic::{Id, Millis};

const TABLE_BYTES: usize = 2 << 20;
const MOST_PARTS: usize = 128;
/// Tabs and frames load side by side.
const OPEN_PAGES: usize = 4;
/// A page has finished loading after this long without a part.
const SILENCE: Millis = 15_000;

pub fn table() -> Followers {
    Followers::new(TABLE_BYTES, MOST_PARTS)
}

/// The pages that one client is loading, the latest first.
#[derive(Default)]
pub struct Loads(VecDeque<Load>);

struct Load {
    /// Without its query, as referrers are.
    page: Id,
    /// When the page or its latest part was requested.
    last: Millis,
    parts: Vec<Part>,
}

struct Part {
    url: Id,
    /// Without its query, as it will be in the referrer of whatever it imports.
    bare_url: Id,
}

impl Loads {
    /// A page opens a load and reports its known parts. Anything else is counted as a part of an
    /// open load.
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
            debug_assert!(self.0.len() <= OPEN_PAGES);
            table.lead(step.bare_url, holds, report);
        } else if let Some(load) = self.owner(step.referrer)
            && load.parts.len() < MOST_PARTS
            && load.parts.iter().all(|part| part.url != step.url)
        {
            load.last = step.at;
            load.parts.push(Part {
                url: step.url,
                bare_url: step.bare_url,
            });
            table.follow(
                load.page,
                Sighting {
                    id: step.url,
                    was_held: holds(step.url),
                    is_part: true,
                },
            );
        }
    }

    /// The latest page that the referrer is, or is a part of, and otherwise the latest of all.
    fn owner(&mut self, referrer: Option<Id>) -> Option<&mut Load> {
        let Some(referrer) = referrer else {
            return self.0.front_mut();
        };
        let is_itself = |load: &Load| load.page == referrer;
        let has_importer = |load: &Load| load.parts.iter().any(|part| part.bare_url == referrer);
        let index = self
            .0
            .iter()
            .position(is_itself)
            .or_else(|| self.0.iter().position(has_importer));
        self.0.get_mut(index.unwrap_or(0))
    }

    pub fn heap_bytes(&self) -> usize {
        let parts: usize = self.0.iter().map(|load| load.parts.capacity()).sum();
        self.0.capacity() * size_of::<Load>() + parts * size_of::<Part>()
    }
}
