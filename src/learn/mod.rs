//! Requests in, model out.

pub mod classify;
pub mod clusters;
pub mod features;
pub mod history;
pub mod horizons;
pub mod model;
pub mod rows;
pub mod rules;
pub mod shareable;
pub mod trace;
pub mod visits;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use self::clusters::Habits;
use self::horizons::Horizons;
pub use self::model::Model;
use self::rows::Rows;
use self::rules::Rules;
use self::trace::{Request, Sharing, Trace};
use self::visits::Visit;
use crate::base::traffic::Millis;

/// Of all clients together, so that a model stays a few megabytes.
const MOST_CLUSTERED_NODES: usize = 32_768;

/// Addresses that share their clusters, by the name of their group.
pub type Groups = BTreeMap<String, Vec<IpNet>>;

pub fn group_of(groups: &Groups, address: IpAddr) -> Option<&str> {
    let address = address.to_canonical();
    groups
        .iter()
        .find(|(_, networks)| networks.iter().any(|net| net.contains(&address)))
        .map(|(name, _)| &**name)
}

/// What an edge or a rule must reach to be kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    pub support: u32,
    pub confidence: f32,
}

impl Thresholds {
    fn admit(self, count: u32, out_of: u32) -> bool {
        count >= self.support && count as f32 / out_of as f32 >= self.confidence
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub thresholds: Thresholds,
    /// The share of a client's visits to a site that a page must appear in to join a cluster.
    pub page_share: f32,
    pub groups: Groups,
}

#[cfg(test)]
impl Default for Settings {
    fn default() -> Self {
        let thresholds = Thresholds {
            support: 2,
            confidence: 0.3,
        };
        Self {
            thresholds,
            page_share: 0.1,
            groups: Groups::new(),
        }
    }
}

/// Learns from `requests`, which are all of `trace` or its beginning. `rows` were taken from the same requests.
pub fn train(
    trace: &Trace,
    requests: &[Request],
    rows: &Rows,
    settings: &Settings,
    now: Millis,
    progress: &dyn Fn(f32),
) -> Model {
    let horizons = Horizons::fit(rows, progress);
    Model {
        trained_at: now,
        quality: horizons.quality(rows),
        horizons,
        ..navigation(trace, requests, settings)
    }
}

/// A model of where clients go next, without classifiers.
pub fn navigation(trace: &Trace, requests: &[Request], settings: &Settings) -> Model {
    let visits = visits::split(trace, requests);
    let sharing = shareable::sharing_by_url(trace, requests);
    Model {
        version: model::VERSION,
        groups: settings.groups.clone(),
        habits: habits(trace, &visits, &sharing, settings),
        associations: Rules::associations(trace, &visits, settings.thresholds),
        ngrams: Rules::ngrams(trace, &visits, settings.thresholds),
        embedded_objects: Rules::embedded_objects(trace, &visits, settings.thresholds),
        shareable: shareable::most_requested(
            trace,
            requests,
            &sharing,
            settings.thresholds.support,
        ),
        ..Model::default()
    }
}

/// Where there are too many clusters, those of the clients seen longest ago are left out.
fn habits(
    trace: &Trace,
    visits: &[Visit],
    sharing: &[Sharing],
    settings: &Settings,
) -> BTreeMap<String, Habits> {
    let mut by_owner: BTreeMap<&str, Vec<&Visit>> = BTreeMap::new();
    for visit in visits {
        let client = trace.client(visit[0]);
        by_owner
            .entry(group_of(&settings.groups, client.address).unwrap_or(&client.name))
            .or_default()
            .push(visit);
    }
    let mut owners: Vec<_> = by_owner.into_iter().collect();
    owners.sort_by_cached_key(|(_, visits)| {
        Reverse(visits.iter().map(|visit| visit[visit.len() - 1].at).max())
    });

    let is_private: Vec<bool> = sharing
        .iter()
        .map(|&sharing| sharing == Sharing::Forbidden)
        .collect();
    let (mut all, mut nodes) = (BTreeMap::new(), 0);
    for (owner, visits) in owners {
        let mut habits = Habits::learn(trace, &visits, &is_private, settings);
        habits.clusters.retain(|cluster| {
            nodes += cluster.nodes.len();
            nodes <= MOST_CLUSTERED_NODES
        });
        if !habits.clusters.is_empty() {
            all.insert(owner.to_owned(), habits);
        }
        if nodes >= MOST_CLUSTERED_NODES {
            break;
        }
    }
    all
}

/// How a candidate model compares with the one in use, by AUC on the same held-out rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    /// `None` where the rows are too few to tell, or the model has no classifier.
    pub candidate_auc: Option<f64>,
    pub current_auc: Option<f64>,
}

impl Verdict {
    pub fn of(rows: &Rows, candidate: &Model, current: Option<&Model>) -> Self {
        let auc = |model: &Model| model.horizons.quality(rows).map(|quality| quality.auc);
        Self {
            candidate_auc: auc(candidate),
            current_auc: current.and_then(auc),
        }
    }

    /// A small loss is noise, and no reason to stay with old clusters. No classifier at all counts as chance.
    pub fn is_worse(&self) -> bool {
        const NOISE: f64 = 0.02;
        self.current_auc
            .is_some_and(|current| self.candidate_auc.unwrap_or(0.5) < current - NOISE)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |auc: Option<f64>| auc.map_or("unknown".to_owned(), |auc| format!("{auc:.3}"));
        write!(
            out,
            "AUC {} against {} for the model in use",
            show(self.candidate_auc),
            show(self.current_auc)
        )
    }
}
