//! What comes next. A predictor sees one request and returns candidates with probabilities.

mod asked;
mod blend;
pub mod bounded;
mod clusters;
mod follow;
mod followers;
pub mod hosts;
mod markov;
mod ngram;
mod parts;
pub mod segments;

use std::net::IpAddr;
use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use self::asked::Asked;
use self::blend::Blend;
use self::bounded::{Bounded, Weigh};
use self::followers::{Estimate, Followers, Row};
use crate::base::traffic::{Id, Millis};
use crate::learn::Model;
use crate::learn::visits::{ForwardPath, LONGEST_PATH, VISIT_GAP};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    Blend,
    None,
    Clusters,
    Markov,
    Ngram,
    Follow,
}

impl Kind {
    pub fn uses_model(self) -> bool {
        !matches!(self, Self::None | Self::Follow)
    }
}

/// One request.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub client: IpAddr,
    pub url: Id,
    /// The URL without its query.
    pub bare_url: Id,
    pub site: Id,
    /// Without its query.
    pub referrer: Option<Id>,
    pub is_page: bool,
    pub at: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub url: Id,
    pub probability: f32,
    /// It belongs to the page now being loaded, and is no guess at a later one.
    pub is_part: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Follow,
    Parts,
    Clusters,
    Markov,
    Ngram,
}

#[derive(Default)]
struct Visit {
    id: Id,
    last: Option<Millis>,
    trail: follow::Trail,
    loads: parts::Loads,
    path: ForwardPath,
    latest_pages: Vec<Id>,
}

impl Weigh for Visit {
    fn heap_bytes(&self) -> usize {
        self.trail.heap_bytes() + self.loads.heap_bytes() + (LONGEST_PATH / 2) * size_of::<Id>()
    }
}

impl Visit {
    fn advance(&mut self, step: &Step) {
        if self
            .last
            .is_none_or(|last| step.at.saturating_sub(last) > VISIT_GAP)
        {
            let id = Id(Id::of_client(step.client)
                .0
                .wrapping_add(step.at)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15));
            *self = Self {
                id,
                ..Self::default()
            };
        }
        self.last = Some(step.at);
        if step.is_page {
            self.path.step(step.url, step.referrer, |_| ());
            self.latest_pages.drain(
                ..self
                    .latest_pages
                    .len()
                    .saturating_sub(ngram::LONGEST_HEAD - 1),
            );
            self.latest_pages.push(step.url);
        }
    }
}

/// What the predictors have learned as they ran. It names no client.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    follow: Vec<(Id, Row)>,
    parts: Vec<(Id, Row)>,
    blend: blend::Weights,
}

/// All the predictors, and the visits that they share.
pub struct Predictors {
    model: Arc<Model>,
    clusters: clusters::Index,
    visits: Bounded<Visit>,
    asked: Asked,
    follow: Followers,
    parts: Followers,
    blend: Blend,
    opinions: Vec<(Source, Estimate)>,
}

impl Predictors {
    pub fn new() -> Self {
        Self {
            model: Arc::default(),
            clusters: clusters::Index::default(),
            visits: Bounded::new(2 << 20),
            asked: Asked::new(),
            follow: follow::table(),
            parts: parts::table(),
            blend: Blend::new(),
            opinions: Vec::new(),
        }
    }

    pub fn set_model(&mut self, model: &Arc<Model>) {
        self.clusters = clusters::Index::of(model);
        self.model = model.clone();
    }

    /// Learns from a request, and fills `candidates` with what `kind` expects after it, without duplicates.
    /// `cut_off` ends a chain of association rules.
    pub fn step(&mut self, kind: Kind, cut_off: f32, step: &Step, candidates: &mut Vec<Candidate>) {
        self.blend.settle(&self.asked, step.at);
        let visit = self.gather_opinions(kind, cut_off, step);
        self.asked.record(visit, step.url);

        self.opinions
            .retain(|(_, estimate)| estimate.id != step.url);
        self.opinions.sort_unstable_by_key(|(source, it)| {
            (it.id, *source, !it.probability.to_bits(), !it.is_part)
        });
        self.opinions
            .dedup_by_key(|(source, estimate)| (estimate.id, *source));
        candidates.clear();
        for opinions in self.opinions.chunk_by(|a, b| a.1.id == b.1.id) {
            let estimates = || opinions.iter().map(|(_, estimate)| estimate);
            let probability = match kind {
                Kind::Blend => {
                    self.blend
                        .combine(opinions, visit, &self.asked, step.at, step.is_page)
                }
                _ => estimates()
                    .map(|estimate| estimate.probability)
                    .fold(0.0, f32::max),
            };
            let is_part = estimates().any(|estimate| estimate.is_part);
            candidates.push(Candidate {
                url: opinions[0].1.id,
                probability,
                is_part,
            });
        }
    }

    /// What the n-gram rules expect of a client now, whichever predictor is in use.
    pub fn ngram_expectations(&self, client: Id) -> Vec<(Id, f32)> {
        let mut expected = Vec::new();
        if let Some(visit) = self.visits.peek(client) {
            ngram::predict(&self.model, &visit.latest_pages, |it| {
                expected.push((it.id, it.probability))
            });
        }
        expected
    }

    /// Notes when the copy that a client has just received goes stale.
    pub fn expires(&mut self, client: Id, url: Id, at: Millis) {
        if let Some(visit) = self.visits.peek(client) {
            self.asked.expires(visit.id, url, at);
        }
    }

    pub fn forget(&mut self, client: IpAddr) {
        self.visits.remove(Id::of_client(client));
        self.clusters.forget(&self.model, client);
    }

    pub fn save(&self) -> Saved {
        Saved {
            follow: self.follow.save(),
            parts: self.parts.save(),
            blend: self.blend.save(),
        }
    }

    pub fn restore(&mut self, saved: Saved) {
        self.follow.restore(saved.follow);
        self.parts.restore(saved.parts);
        self.blend.restore(saved.blend);
    }

    /// Gives the id of the visit that `step` belongs to.
    fn gather_opinions(&mut self, kind: Kind, cut_off: f32, step: &Step) -> Id {
        let Self {
            model,
            opinions,
            asked,
            ..
        } = self;
        opinions.clear();
        let uses = |wanted: Kind| kind == wanted || kind == Kind::Blend;
        // Asked again at every part of a page, the clusters would only repeat themselves in a blend.
        if kind == Kind::Clusters || (kind == Kind::Blend && step.is_page) {
            self.clusters
                .predict(model, step, |it| opinions.push((Source::Clusters, it)));
        }
        self.visits
            .update_or_default(Id::of_client(step.client), |visit| {
                visit.advance(step);
                let holds = |url| asked.holds(visit.id, url, step.at);
                if uses(Kind::Follow) {
                    visit.trail.step(&mut self.follow, step, holds, |it| {
                        opinions.push((Source::Follow, it))
                    });
                    visit.loads.step(&mut self.parts, step, holds, |it| {
                        opinions.push((Source::Parts, it))
                    });
                }
                if uses(Kind::Markov) && step.is_page {
                    let path = visit.path.pages();
                    markov::predict(&model.associations, path, cut_off, |it| {
                        opinions.push((Source::Markov, it))
                    });
                }
                if uses(Kind::Ngram) && step.is_page {
                    ngram::predict(model, &visit.latest_pages, |it| {
                        opinions.push((Source::Ngram, it))
                    });
                }
                visit.id
            })
    }
}
