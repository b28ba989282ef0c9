//! `follow`: over all clients, which objects come within a client's next few requests.

use std::collections::VecDeque;

use super::followers::{Followers, Sighting};
use super::interface::{Estimate, Step};
use crate::base::traffic::{Id, Millis};

/// A request follows another only if it comes within this time, and within `WINDOW_REQUESTS` of it.
pub const WINDOW: Millis = 120_000;
const WINDOW_REQUESTS: usize = 12;
const TABLE_BYTES: usize = 5 << 20;
const MAX_FOLLOWERS: usize = 32;

pub fn table() -> Followers {
    Followers::new(TABLE_BYTES, MAX_FOLLOWERS)
}

/// One client's latest requests, the oldest first.
#[derive(Default)]
pub struct Trail(VecDeque<Earlier>);

struct Earlier {
    url: Id,
    at: Millis,
    is_page: bool,
}

impl Trail {
    /// Credits the earlier requests with this one, and reports what has followed it before. `holds`
    /// says whether the client has a fresh copy of its own.
    pub fn step(
        &mut self,
        table: &mut Followers,
        step: &Step,
        holds: impl Fn(Id) -> bool,
        report: impl FnMut(Estimate),
    ) {
        let was_held = holds(step.url);
        let mut is_part = !step.is_page;
        // Whatever lies before an earlier request for the same URL has been credited with it
        // already.
        let is_open = |earlier: &&Earlier| {
            earlier.url != step.url && step.at.saturating_sub(earlier.at) <= WINDOW
        };
        for earlier in self.0.iter().rev().take_while(is_open) {
            table.follow(
                earlier.url,
                Sighting {
                    id: step.url,
                    was_held,
                    is_part,
                },
            );
            // An object is a part only of the nearest earlier page.
            is_part &= !earlier.is_page;
        }
        if self.0.len() == WINDOW_REQUESTS {
            self.0.pop_front();
        }
        self.0.push_back(Earlier {
            url: step.url,
            at: step.at,
            is_page: step.is_page,
        });
        debug_assert!(self.0.len() <= WINDOW_REQUESTS);
        table.lead(step.url, holds, report);
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Earlier>()
    }
}
