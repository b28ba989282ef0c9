//! Watches whether a client loads a page as predicted. Its parts are worth fetching ahead only for
//! as long as it may.

use std::collections::VecDeque;

use hashlink::LruCache;

use crate::base::traffic::{Id, Millis};
use crate::predict::Step;

const MAX_CLIENTS: usize = 1024;
const MAX_PARTS: usize = 256;
/// A browser asks for a page's first parts at once. One that does not has them already, or is no
/// browser.
const FOLLOWS_WITHIN: Millis = 300;
/// So many requests for other parts, and none for a predicted one, show that the page has changed.
const MAX_STRAYS: u32 = 4;
/// A page that another refers to so soon is a frame or a redirect, as nobody clicks that fast.
const FRAME_WITHIN: Millis = 1000;
/// A page that takes longer is a download, or its end was never reported.
const PAGE_TIMEOUT: Millis = 10_000;

struct PageLoad {
    page: Id,
    /// Of the page, or of its last part.
    last_heard: Millis,
    /// Without its query, as a referrer names it.
    bare_page: Id,
    predicted: Vec<Id>,
    strays: u32,
    is_followed: bool,
}

struct Deadline {
    at: Millis,
    client: Id,
    page: Id,
}

pub struct PageLoads {
    by_client: LruCache<Id, PageLoad>,
    /// Pages with predicted parts that have not been answered yet, with their start, by client.
    coming: LruCache<Id, Millis>,
    /// The soonest first.
    deadlines: VecDeque<Deadline>,
}

impl PageLoads {
    pub fn new() -> Self {
        Self {
            by_client: LruCache::new(MAX_CLIENTS),
            coming: LruCache::new(MAX_CLIENTS),
            deadlines: VecDeque::new(),
        }
    }

    pub fn page_requested(&mut self, client: Id, step: &Step, parts: impl Iterator<Item = Id>) {
        let predicted: Vec<Id> = parts.take(MAX_PARTS).collect();
        if predicted.is_empty() {
            return self.forget(client);
        }
        let load = PageLoad {
            page: step.url,
            last_heard: step.at,
            bare_page: step.bare_url,
            predicted,
            strays: 0,
            is_followed: false,
        };
        self.by_client.insert(client, load);
        self.coming.insert(client, step.at);
    }

    /// Whether a request for a page is only a part of the one that the client is loading.
    pub fn is_frame(&self, client: Id, step: &Step) -> bool {
        self.by_client.peek(&client).is_some_and(|load| {
            let is_loading = self.coming.contains_key(&client)
                || step.at.abs_diff(load.last_heard) < FRAME_WITHIN;
            step.referrer == Some(load.bare_page) && is_loading
        })
    }

    /// False once the client has shown that it wants other parts than the predicted ones.
    pub fn part_requested(&mut self, client: Id, step: &Step) -> bool {
        let Some(load) = self.by_client.peek_mut(&client) else {
            return true;
        };
        load.last_heard = step.at;
        load.is_followed |= load.predicted.contains(&step.url);
        load.strays += u32::from(step.referrer == Some(load.bare_page));
        let has_strayed = !load.is_followed && load.strays >= MAX_STRAYS;
        if has_strayed {
            self.forget(client);
        }
        !has_strayed
    }

    pub fn answered(&mut self, client: Id, url: Id, at: Millis) {
        let Some(load) = self
            .by_client
            .peek_mut(&client)
            .filter(|load| load.page == url)
        else {
            return;
        };
        load.last_heard = at;
        if self.coming.remove(&client).is_some() && self.deadlines.len() < MAX_CLIENTS {
            self.deadlines.push_back(Deadline {
                at: at + FOLLOWS_WITHIN,
                client,
                page: url,
            });
        }
    }

    pub fn is_any_coming(&self, now: Millis) -> bool {
        let newest = self.coming.iter().next_back();
        newest.is_some_and(|(_, &since)| now.abs_diff(since) < PAGE_TIMEOUT)
    }

    pub fn next_deadline(&self) -> Option<Millis> {
        self.deadlines.front().map(|deadline| deadline.at)
    }

    /// Whether a client has had its page, and has asked for nothing that belongs to it.
    pub fn is_silent(&self, client: Id) -> bool {
        let has_asked_nothing = |load: &PageLoad| !load.is_followed && load.strays == 0;
        self.by_client.peek(&client).is_some_and(has_asked_nothing)
            && !self.coming.contains_key(&client)
    }

    /// A client that has been silent for too long.
    pub fn pop_silent(&mut self, now: Millis) -> Option<Id> {
        while let Some(Deadline { client, page, .. }) =
            self.deadlines.pop_front_if(|deadline| deadline.at <= now)
        {
            let is_same = |load: &PageLoad| load.page == page;
            if self.by_client.peek(&client).is_some_and(is_same) && self.is_silent(client) {
                self.forget(client);
                return Some(client);
            }
        }
        None
    }

    pub fn forget(&mut self, client: Id) {
        self.by_client.remove(&client);
        self.coming.remove(&client);
    }
}
