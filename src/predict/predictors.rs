//! Runs the chosen predictors on each request, and merges their opinions into one candidate for
//! each URL.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::asked::Asked;
use super::blend::{self, Blend};
use super::bounded::Bounded;
use super::followers::{Followers, SavedRows};
use super::interface::{Candidate, Opinion, Source, Step};
use super::kind::Kind;
use super::visit::Visit;
use super::{clusters, follow, markov, ngram, parts};
use crate::base::traffic::{Id, Millis};
use crate::learn::Model;

const VISITS_BYTES: usize = 2 << 20;

/// What the predictors have learned as they ran. It names no client.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    follow: SavedRows,
    parts: SavedRows,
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
    /// On the present request. It is kept only to save an allocation.
    opinions: Vec<Opinion>,
    /// Of the present request's page, in the order in which clients first asked for them.
    parts_in_order: Vec<Id>,
}

impl Predictors {
    pub fn new() -> Self {
        Self {
            model: Arc::default(),
            clusters: clusters::Index::default(),
            visits: Bounded::new(VISITS_BYTES),
            asked: Asked::new(),
            follow: follow::table(),
            parts: parts::table(),
            blend: Blend::new(),
            opinions: Vec::new(),
            parts_in_order: Vec::new(),
        }
    }

    pub fn set_model(&mut self, model: &Arc<Model>) {
        self.clusters = clusters::Index::of(model);
        self.model = model.clone();
    }

    /// Learns from a request, and fills `candidates` with what `kind` expects after it, without
    /// duplicates. `cut_off` ends a chain of association rules.
    pub fn step(&mut self, kind: Kind, cut_off: f32, step: &Step, candidates: &mut Vec<Candidate>) {
        // Earlier predictions are judged first, as this request comes too late for those whose time
        // is up.
        self.blend.settle(&self.asked, step.at);
        let visit = self.gather_opinions(kind, cut_off, step);
        self.asked.record(visit, step.url);
        let parts = self.opinions.iter().filter(|it| it.source == Source::Parts);
        self.parts_in_order.clear();
        self.parts_in_order.extend(parts.map(|it| it.estimate.id));
        self.group_opinions(step.url);

        candidates.clear();
        for opinions in self
            .opinions
            .chunk_by(|a, b| a.estimate.id == b.estimate.id)
        {
            let estimates = || opinions.iter().map(|opinion| opinion.estimate);
            let probability = match kind {
                Kind::Blend => self.blend.combine(opinions, visit, &self.asked, step),
                // Without learned weights, the most confident source decides.
                _ => estimates()
                    .map(|estimate| estimate.probability)
                    .fold(0.0, f32::max),
            };
            candidates.push(Candidate {
                url: opinions[0].estimate.id,
                probability,
                is_part: estimates().any(|estimate| estimate.is_part),
            });
        }
    }

    /// Where a candidate of the last step comes among its page's parts.
    pub fn position_in_page(&self, url: Id) -> Option<usize> {
        self.parts_in_order.iter().position(|&part| part == url)
    }

    /// What the n-gram rules expect of a client now, whichever predictor is in use.
    pub fn ngram_expectations(&self, client: Id) -> Vec<Candidate> {
        let mut expected = Vec::new();
        if let Some(visit) = self.visits.peek(client) {
            ngram::predict(&self.model, &visit.latest_pages, |estimate| {
                expected.push(Candidate {
                    url: estimate.id,
                    probability: estimate.probability,
                    is_part: estimate.is_part,
                });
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

    /// The tables count over all clients, and hold nothing of this one.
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

    /// Fills `opinions`, and gives the id of the visit that `step` belongs to.
    fn gather_opinions(&mut self, kind: Kind, cut_off: f32, step: &Step) -> Id {
        self.opinions.clear();
        let model = &self.model;
        let mut report = |source, estimate| self.opinions.push(Opinion { source, estimate });
        // Asked again at every part of a page, the clusters would only repeat themselves in a
        // blend.
        if kind == Kind::Clusters || (kind == Kind::Blend && step.is_page) {
            self.clusters
                .predict(model, step, |it| report(Source::Clusters, it));
        }
        let client = Id::of_client(step.client);
        self.visits.update_or_default(client, |visit| {
            visit.advance(step);
            let Visit {
                id,
                trail,
                loads,
                path,
                latest_pages,
                ..
            } = visit;
            let holds = |url| self.asked.holds(*id, url, step.at);
            if kind.includes(Kind::Follow) {
                trail.step(&mut self.follow, step, holds, |it| {
                    report(Source::Follow, it)
                });
                loads.step(&mut self.parts, step, holds, |it| report(Source::Parts, it));
            }
            if kind.includes(Kind::Markov) && step.is_page {
                markov::predict(&model.associations, path.pages(), cut_off, |it| {
                    report(Source::Markov, it)
                });
            }
            if kind.includes(Kind::Ngram) && step.is_page {
                ngram::predict(model, latest_pages, |it| report(Source::Ngram, it));
            }
            *id
        })
    }

    /// Sorts `opinions` by URL, keeping each source's strongest, and none on the URL just
    /// requested.
    fn group_opinions(&mut self, requested: Id) {
        self.opinions
            .retain(|opinion| opinion.estimate.id != requested);
        self.opinions
            .sort_unstable_by_key(|Opinion { source, estimate }| {
                // No probability is negative, so the bits order as the floats do.
                let likeliest_first = Reverse(estimate.probability.to_bits());
                (
                    estimate.id,
                    *source,
                    likeliest_first,
                    Reverse(estimate.is_part),
                )
            });
        self.opinions
            .dedup_by_key(|opinion| (opinion.estimate.id, opinion.source));
    }
}
