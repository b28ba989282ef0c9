//! Drives a planner as a proxy would, on behalf of one browser. Lists of paths are separated by
//! spaces.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::base::traffic::{Destination, Id, Millis};
use crate::config::Config;
use crate::learn::Model;
use crate::learn::trace::{Sharing, Trace};
use crate::plan::{Answer, Held, Outcome, Planner, Prefetch, Request, Saving, Settings};
use crate::predict::Kind;

pub const HOUR: Millis = 3_600_000;

/// One browser on one site, in virtual time. Paths that begin with `/private` are not shareable.
pub struct Browser {
    pub planner: Planner,
    pub client: IpAddr,
    pub now: Millis,
    pub size: u64,
    pub is_lru_full: bool,
    pub lifetime: Option<Millis>,
    /// Until when the proxy has a fresh copy.
    pub stored: HashMap<Id, Millis>,
}

pub fn url(path: &str) -> String {
    format!("http://site{path}")
}

impl Browser {
    pub fn new(predictor: Kind) -> Self {
        Self::with(|settings| {
            settings.predictor = predictor;
            // It reports no hits, and so would never save anything.
            settings.extra_traffic = settings.budget;
        })
    }

    pub fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Config::default().planner_settings(256 << 20);
        change(&mut settings);
        let client = [10, 0, 0, 1].into();
        Self {
            planner: Planner::new(settings),
            client,
            now: HOUR,
            size: 1000,
            is_lru_full: false,
            lifetime: None,
            stored: HashMap::new(),
        }
    }

    /// As after a cold start with a model trained on one visit.
    pub fn trained(mut self, paths: &str) -> Self {
        self.planner.set_model(&model(paths, &Default::default()));
        self
    }

    pub fn start(&mut self, path: &str, referrer: Option<&str>) {
        self.now += 2;
        let referrer = referrer.map(url);
        let url = &url(path);
        let destination = Destination::from_url(url);
        self.planner.requested(&Request {
            client: self.client,
            url,
            destination,
            referrer: referrer.as_deref(),
            at: self.now,
        });
    }

    pub fn end(&mut self, path: &str, sharing: Sharing) {
        let url = &url(path);
        self.stored.insert(
            Id::of(url),
            self.lifetime
                .map_or(Millis::MAX, |lifetime| self.now + lifetime),
        );
        self.planner.answered(&Answer {
            client: self.client,
            url,
            destination: Destination::from_url(url),
            at: self.now,
            status: 200,
            is_shareable: sharing == Sharing::Shown,
            size: self.size,
            sent_bytes: self.size,
            origin_bytes: self.size,
            lifetime: self.lifetime,
            age: 0,
            fetch_ms: 50,
            saving: Saving {
                origin_bytes: self.size,
                lru_origin_bytes: self.size,
                is_lru_full: self.is_lru_full,
            },
        });
    }

    pub fn get_from(&mut self, path: &str, referrer: Option<&str>) {
        self.start(path, referrer);
        let sharing = if path.starts_with("/private") {
            Sharing::Forbidden
        } else {
            Sharing::Shown
        };
        self.end(path, sharing);
    }

    pub fn get(&mut self, paths: &str) {
        for path in paths.split(' ') {
            self.get_from(path, None);
        }
    }

    /// Each visit is followed by an hour in which the cache loses everything.
    pub fn visit(&mut self, times: usize, paths: &str) {
        for _ in 0..times {
            self.get(paths);
            self.now += HOUR;
            self.stored.clear();
        }
    }

    pub fn next(&mut self) -> Option<Prefetch> {
        self.planner
            .next(self.now, |id| match self.stored.get(&id) {
                Some(&until) if self.now < until => Held::Fresh,
                Some(_) => Held::Stale,
                None => Held::Nothing,
            })
    }

    /// The paths that are fetched without any time passing.
    pub fn at_once(&mut self, outcome: impl Fn(&Prefetch) -> Outcome) -> Vec<String> {
        let mut paths = Vec::new();
        while let Some(prefetch) = self.next() {
            self.planner
                .finished(&prefetch, outcome(&prefetch), self.now);
            paths.push(prefetch.url.trim_start_matches("http://site").to_owned());
        }
        paths.sort();
        paths
    }

    /// Waits as long as the planner asks, and gives the paths that are fetched then.
    pub fn when_idle(&mut self) -> Vec<String> {
        self.now = self.now.max(self.planner.wake_at(self.now).unwrap_or(0));
        self.at_once(stored)
    }
}

/// The outcome of a prefetch that goes well.
pub fn stored(prefetch: &Prefetch) -> Outcome {
    Outcome::Stored {
        bytes: prefetch.size,
    }
}

/// Trained on four rounds of `paths`, which is enough for the default support.
pub fn model(paths: &str, settings: &crate::learn::Settings) -> Arc<Model> {
    let rounds = paths.split(' ').collect::<Vec<_>>().repeat(4);
    let mut trace = Trace::of(rounds.into_iter().map(url));
    for request in &mut trace.requests {
        if trace.urls[request.url as usize].text.contains("/private") {
            request.sharing = Sharing::Forbidden;
        }
    }
    Arc::new(crate::learn::navigation(&trace, &trace.requests, settings))
}
