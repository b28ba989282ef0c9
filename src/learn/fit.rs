//! Puts a model together from its parts.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::clusters::Habits;
use super::horizons::Horizons;
use super::model::{self, Model};
use super::rows::Rows;
use super::rules::Rules;
use super::settings::{Settings, group_of};
use super::shareable;
use super::trace::{Request, Sharing, Trace};
use super::visits::{self, Visit};
use crate::base::heap;
use crate::base::traffic::Millis;

/// Of all clients together, so that a model stays a few megabytes.
const MOST_CLUSTERED_NODES: usize = 32_768;

/// Gives the model, and the rows that its classifiers were fitted to. Each step takes tens of
/// megabytes inside a running proxy, so what the next one does not need is freed before it.
pub fn train(
    mut trace: Trace,
    settings: &Settings,
    now: Millis,
    progress: &dyn Fn(f32),
) -> (Model, Rows) {
    let navigation = navigation(&trace, &trace.requests, settings);
    for url in &mut trace.urls {
        url.text = Box::default();
    }
    heap::release();
    let rows = Rows::take(&trace, &trace.requests);
    drop(trace);
    let horizons = Horizons::fit(&rows, progress);
    let model = Model {
        trained_at: now,
        quality: horizons.quality(&rows),
        horizons,
        ..navigation
    };
    (model, rows)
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
    // The owner of a visit is its client, or the group that the client is in.
    let mut by_owner: BTreeMap<&str, Vec<&Visit>> = BTreeMap::new();
    for visit in visits {
        let client = trace.client(visit[0]);
        let owner = group_of(&settings.groups, client.address).unwrap_or(&client.name);
        by_owner.entry(owner).or_default().push(visit);
    }
    let mut owners: Vec<_> = by_owner.into_iter().collect();
    owners.sort_by_cached_key(|(_, visits)| Reverse(last_seen(visits)));

    let mut all = BTreeMap::new();
    let mut nodes = 0;
    for (owner, visits) in owners {
        let mut habits = Habits::learn(trace, &visits, sharing, settings);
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

fn last_seen(visits: &[&Visit]) -> Option<Millis> {
    let last_requests = visits.iter().filter_map(|visit| visit.last());
    last_requests.map(|request| request.at).max()
}
