//! `follow`: over all clients, which objects come within a client's next few requests.

use std::collections::VecDeque;

use super::Step;
use super::followers::{Estimate, Followers};
use crate::base::traffic::{Id, Millis};

pub const WINDOW: Millis = 120_000;
const WINDOW_REQUESTS: usize = 12;

pub fn table() -> Followers {
    Followers::new(5 << 20, 32)
}

/// One client's latest requests.
#[derive(Default)]
pub struct Trail(VecDeque<Earlier>);

struct Earlier {
    url: Id,
    at: Millis,
    is_page: bool,
}

impl Trail {
    pub fn step(
        &mut self,
        table: &mut Followers,
        step: &Step,
        holds: impl Fn(Id) -> bool,
        report: impl FnMut(Estimate),
    ) {
        let was_held = holds(step.url);
        let mut is_part = !step.is_page;
        // Whatever lies before an earlier request for the same URL has been credited with it already.
        let is_open = |earlier: &&Earlier| {
            earlier.url != step.url && step.at.saturating_sub(earlier.at) <= WINDOW
        };
        for earlier in self.0.iter().rev().take_while(is_open) {
            table.follow(earlier.url, step.url, was_held, is_part);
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
        table.lead(step.url, holds, report);
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Earlier>()
    }
}
