//! `clusters`: the other members of the client's clusters, and the frequent pages of the site.

use std::net::IpAddr;

use foldhash::HashMap;

use super::Step;
use super::followers::Estimate;
use crate::base::traffic::Id;
use crate::learn::trace::address_of;
use crate::learn::{Model, group_of};

/// The method gives no probability. This is where `blend` starts from.
const PRESUMED: f32 = 0.6;

/// By owner and by page or site, the place of the cluster that holds it among the owner's clusters.
#[derive(Default)]
pub struct Index {
    owners: HashMap<Id, String>,
    clusters: HashMap<(Id, Id), usize>,
}

impl Index {
    pub fn of(model: &Model) -> Self {
        let mut index = Self::default();
        for (name, habits) in &model.habits {
            let owner = if model.groups.contains_key(name) {
                Id::of(name)
            } else {
                Id::of_client(address_of(name))
            };
            index.owners.insert(owner, name.clone());
            for (place, cluster) in habits.clusters.iter().enumerate() {
                index
                    .clusters
                    .extend(cluster.nodes.iter().map(|node| ((owner, node.id), place)));
            }
        }
        index
    }

    pub fn forget(&mut self, model: &Model, client: IpAddr) {
        self.owners.remove(&owner(model, client));
    }

    pub fn predict(&self, model: &Model, step: &Step, mut report: impl FnMut(Estimate)) {
        let owner = owner(model, step.client);
        let Some(habits) = self
            .owners
            .get(&owner)
            .and_then(|name| model.habits.get(name))
        else {
            return;
        };
        let mut offer = |id| {
            report(Estimate {
                id,
                probability: PRESUMED,
                trials: 1,
                is_part: false,
            })
        };
        let mut is_clustered = false;
        for member in [step.url, step.site] {
            if let Some(&place) = self.clusters.get(&(owner, member)) {
                is_clustered = true;
                habits.clusters[place]
                    .nodes
                    .iter()
                    .filter(|node| node.id != member)
                    .for_each(|node| offer(node.page));
            }
        }
        if let Some(pages) = habits
            .frequent_pages
            .get(&step.site)
            .filter(|_| is_clustered)
        {
            pages.iter().copied().for_each(offer);
        }
    }
}

fn owner(model: &Model, client: IpAddr) -> Id {
    group_of(&model.groups, client).map_or_else(|| Id::of_client(client), Id::of)
}
