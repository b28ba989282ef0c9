//! Which objects a server that has lost some purges must not have.

use std::collections::HashMap;

use super::entry::Notice;
use crate::base::traffic::{Id, Millis};
use crate::store::object::family;

/// There may be thousands, and every key in the server is held against them.
#[derive(Default)]
pub struct LostPurges {
    /// By the first id of the URL's family.
    of_urls: HashMap<Id, Vec<Notice>>,
    of_prefixes: Vec<Notice>,
}

impl LostPurges {
    pub fn add(&mut self, notice: Notice) {
        let alike = match notice.purge.url() {
            Some(url) => self.of_urls.entry(*family(url).start()).or_default(),
            None => &mut self.of_prefixes,
        };
        alike.push(notice);
    }

    /// Whether an object that the server has had `since` then was purged. One without that time may
    /// be of any age.
    pub fn cover(&self, key: &str, since: Option<Millis>) -> bool {
        let of_url = self.of_urls.get(family(Id::of(key)).start());
        let mut notices = of_url.into_iter().flatten().chain(&self.of_prefixes);
        notices.any(|notice| since.unwrap_or(0) <= notice.made && notice.purge.covers(key))
    }
}
