//! `clusters`: the other members of the client's clusters, and the frequent pages of the site.
//!
//! An owner is a client or a group of them. An [`Index`] is valid only with the model that it was
//! made of.

use std::net::IpAddr;

use foldhash::HashMap;

use super::interface::{Estimate, Step};
use crate::base::traffic::Id;
use crate::learn::trace::address_of;
use crate::learn::{Model, group_of};

/// The method gives no probability. This is where `blend` starts from.
const PRESUMED_PROBABILITY: f32 = 0.6;

/// A page or a site, in the clusters of one owner.
#[derive(PartialEq, Eq, Hash)]
struct Member {
    owner: Id,
    node: Id,
}

#[derive(Default)]
pub struct Index {
    /// Each owner's name in the model.
    owners: HashMap<Id, String>,
    /// The place of the cluster that holds a member, among those of its owner.
    clusters: HashMap<Member, usize>,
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
                for node in &cluster.nodes {
                    index.clusters.insert(
                        Member {
                            owner,
                            node: node.id,
                        },
                        place,
                    );
                }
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
                probability: PRESUMED_PROBABILITY,
                trials: 1,
                is_part: false,
            })
        };
        let mut is_clustered = false;
        // A request may lie in a cluster of pages and in a cluster of sites at once.
        for node in [step.url, step.site] {
            let Some(&place) = self.clusters.get(&Member { owner, node }) else {
                continue;
            };
            is_clustered = true;
            for other in &habits.clusters[place].nodes {
                if other.id != node {
                    offer(other.page);
                }
            }
        }
        if is_clustered && let Some(pages) = habits.frequent_pages.get(&step.site) {
            for &page in pages {
                offer(page);
            }
        }
    }
}

fn owner(model: &Model, client: IpAddr) -> Id {
    group_of(&model.groups, client).map_or_else(|| Id::of_client(client), Id::of)
}
