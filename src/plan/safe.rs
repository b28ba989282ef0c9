//! What may be prefetched at all.
//!
//! A URL is listed only after an answer or a log has shown it to be shareable, and a live answer
//! always overrules a model or a saved state. The text of a URL that was not shareable is never
//! kept.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::traffic::{Id, Millis, split_url};
use crate::learn::shareable::{LONGEST_URL, Shareable};
use crate::predict::bounded::{Bounded, Weigh};

const PRIVATE_SLOTS: usize = 1 << 14;
const URLS_BYTES: usize = 6 << 20;
const WITHDRAWN_BYTES: usize = 512 << 10;
const BACK_OFF_BYTES: usize = 64 << 10;

impl Weigh for Shareable {
    fn heap_bytes(&self) -> usize {
        self.url.heap_bytes()
    }
}

pub struct Safe {
    urls: Bounded<Shareable>,
    /// URLs that were shareable and no longer are, so that an older model cannot bring them back.
    withdrawn: Bounded<()>,
    /// URLs, without their queries, whose last answer was not shareable. A newer one may overwrite
    /// any other.
    private: Vec<Id>,
    /// By site, until when it is left alone.
    backing_off: Bounded<Millis>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    urls: Vec<Shareable>,
    withdrawn: Vec<Id>,
}

impl Safe {
    pub fn new() -> Self {
        Self {
            urls: Bounded::new(URLS_BYTES),
            withdrawn: Bounded::new(WITHDRAWN_BYTES),
            private: vec![Id::default(); PRIVATE_SLOTS],
            backing_off: Bounded::new(BACK_OFF_BYTES),
        }
    }

    pub fn get(&self, url: Id) -> Option<&Shareable> {
        self.urls.peek(url)
    }

    /// Notes a shareable answer. `describe` is given the text to keep.
    pub fn confirm(&mut self, id: Id, url: &str, describe: impl Fn(Arc<str>) -> Shareable) {
        let bare = without_query(url, id);
        if self.is_private(bare) {
            self.private[private_slot(bare)] = Id::default();
        }
        let refresh = |known: &mut Shareable| {
            let mut latest = describe(known.url.clone());
            // A hit does not show how long the origin takes.
            if latest.fetch_ms == 0 {
                latest.fetch_ms = known.fetch_ms;
            }
            *known = latest;
        };
        if self.urls.update(id, refresh).is_none() && url.len() <= LONGEST_URL {
            self.withdrawn.remove(id);
            self.urls.insert(id, describe(url.into()));
        }
    }

    /// Notes an answer that was not shareable.
    pub fn withdraw(&mut self, id: Id, url: &str) {
        let bare = without_query(url, id);
        self.private[private_slot(bare)] = bare;
        if self.urls.remove(id).is_some() {
            self.withdrawn.insert(id, ());
        }
    }

    /// The query is left out because a beacon or an API call has a new one each time.
    pub fn is_private(&self, bare_url: Id) -> bool {
        self.private[private_slot(bare_url)] == bare_url
    }

    /// Whether a live answer has shown the URL not to be shareable.
    pub fn is_denied(&self, id: Id, url: &str) -> bool {
        self.withdrawn.peek(id).is_some() || self.is_private(without_query(url, id))
    }

    /// Adds what a model or a saved state knows, unless a live answer has said otherwise.
    pub fn seed(&mut self, shareable: Shareable) {
        let id = Id::of(&shareable.url);
        if !self.is_denied(id, &shareable.url)
            && self.urls.peek(id).is_none()
            && shareable.url.len() <= LONGEST_URL
        {
            self.urls.insert(id, shareable);
        }
    }

    /// Leaves the whole site of `url` alone. A short rest never cuts a longer one short.
    pub fn back_off(&mut self, url: &str, until: Millis) {
        self.backing_off
            .update_or_default(site_of(url), |earlier| *earlier = until.max(*earlier));
    }

    pub fn is_backing_off(&self, url: &str, now: Millis) -> bool {
        let until = self.backing_off.peek(site_of(url));
        until.is_some_and(|&until| now < until)
    }

    pub fn save(&self) -> Saved {
        Saved {
            urls: self
                .urls
                .iter()
                .map(|(_, shareable)| shareable.clone())
                .collect(),
            withdrawn: self.withdrawn.iter().map(|(id, ())| id).collect(),
        }
    }

    /// The withdrawals go first, since a model may have listed those URLs already.
    pub fn restore(&mut self, saved: Saved) {
        for id in saved.withdrawn {
            self.urls.remove(id);
            self.withdrawn.insert(id, ());
        }
        for shareable in saved.urls {
            self.seed(shareable);
        }
    }
}

fn site_of(url: &str) -> Id {
    let (site, _) = split_url(url);
    Id::of(site)
}

fn private_slot(bare_url: Id) -> usize {
    bare_url.0 as usize % PRIVATE_SLOTS
}

/// `id` is that of the whole of `url`.
pub fn without_query(url: &str, id: Id) -> Id {
    memchr::memchr(b'?', url.as_bytes()).map_or(id, |query| Id::of(&url[..query]))
}

/// Whether the path or the query holds one of `words`, whatever the case and with `-` and `_` left
/// out.
pub fn names_an_action(url: &str, words: &[String]) -> bool {
    let normalise = |text: &str| text.replace(['-', '_'], "").to_ascii_lowercase();
    let (site, _) = split_url(url);
    let path = normalise(&url[site.len()..]);
    words.iter().any(|word| {
        // Most words are plain, and need no copy.
        if word.bytes().all(|byte| byte.is_ascii_lowercase()) {
            path.contains(word)
        } else {
            path.contains(&normalise(word))
        }
    })
}
