//! A directed graph of a client's steps, and the clusters in it.
//!
//! An edge's support is its count of steps. Its confidence is that count over the steps into its
//! source. Edges under either threshold are dropped, and each connected part of what is left is a
//! cluster.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::HashMap;
use indexmap::IndexMap;
use petgraph::graphmap::UnGraphMap;
use petgraph::visit::{Bfs, Walker};
use serde::{Deserialize, Serialize};

use super::settings::Thresholds;
use crate::base::traffic::Id;

const MOST_NODES: usize = 64;

/// Pages or sites that a client tends to request together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cluster {
    /// The site that the nodes are pages of. Without one, the nodes are sites.
    pub site: Option<String>,
    /// The most requested first.
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// Of the page or of the site.
    pub id: Id,
    /// The page to fetch: the node itself, or the page by which this client most often enters the
    /// site.
    pub page: Id,
    /// Text for people. It comes from the log, so escape it.
    pub label: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edge {
    /// An index into the cluster's nodes, as is `to`.
    pub from: usize,
    pub to: usize,
    pub support: u32,
    /// As published it can exceed 1, where more steps leave a node than enter it.
    pub confidence: f32,
}

impl Cluster {
    pub(super) fn is_sound(&self) -> bool {
        let is_sound =
            |edge: &Edge| edge.from.max(edge.to) < self.nodes.len() && edge.confidence.is_finite();
        self.nodes.len() <= MOST_NODES && self.edges.iter().all(is_sound)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Step {
    from: Id,
    to: Id,
}

/// Each edge with its count of steps. Most are too weak to be worth a place in a real graph.
#[derive(Default)]
pub struct NavigationGraph(IndexMap<Step, u32, foldhash::fast::RandomState>);

impl NavigationGraph {
    /// Counts the steps along `nodes`. A reload is no step.
    pub fn walk(&mut self, nodes: impl Iterator<Item = Id>) {
        let mut previous = None;
        for to in nodes {
            if let Some(from) = previous
                && from != to
            {
                *self.0.entry(Step { from, to }).or_default() += 1;
            }
            previous = Some(to);
        }
    }

    /// The clusters among the nodes that are eligible. One that is too large keeps its most popular
    /// nodes.
    pub fn clusters(
        &self,
        site: Option<String>,
        thresholds: Thresholds,
        is_eligible: impl Fn(Id) -> bool,
        describe: impl Fn(Id) -> Node,
    ) -> Vec<Cluster> {
        let arrivals = self.arrivals();
        // A node at which walks only start has no arrivals, and must not divide by zero.
        let popularity = |node: Id| arrivals.get(&node).copied().unwrap_or(1);
        let is_strong = |Step { from, to }, support: u32| {
            thresholds.admit(support, popularity(from)) && is_eligible(from) && is_eligible(to)
        };
        let strong = self
            .0
            .iter()
            .filter(|&(&step, &support)| is_strong(step, support));

        let mut clusters = Vec::new();
        for mut members in connected_parts(strong.map(|(&step, _)| step)) {
            members.sort_by_key(|&node| Reverse(popularity(node)));
            members.truncate(MOST_NODES);

            let mut edges = Vec::new();
            for (from, &source) in members.iter().enumerate() {
                for (to, &target) in members.iter().enumerate() {
                    let step = Step {
                        from: source,
                        to: target,
                    };
                    if let Some(&support) = self.0.get(&step)
                        && is_strong(step, support)
                    {
                        let confidence = support as f32 / popularity(source) as f32;
                        edges.push(Edge {
                            from,
                            to,
                            support,
                            confidence,
                        });
                    }
                }
            }
            debug_assert!(members.len() >= 2, "no step leads from a node to itself");
            clusters.push(Cluster {
                site: site.clone(),
                nodes: members.into_iter().map(&describe).collect(),
                edges,
            });
        }
        clusters
    }

    /// How many steps lead into each node.
    fn arrivals(&self) -> HashMap<Id, u32> {
        let mut arrivals = HashMap::default();
        for (step, count) in &self.0 {
            *arrivals.entry(step.to).or_default() += count;
        }
        arrivals
    }
}

/// By breadth-first search, ignoring direction.
fn connected_parts(steps: impl Iterator<Item = Step>) -> Vec<Vec<Id>> {
    let graph = UnGraphMap::<Id, ()>::from_edges(steps.map(|step| (step.from, step.to)));
    let mut parts = Vec::new();
    let mut placed = BTreeSet::new();
    for start in graph.nodes() {
        if !placed.contains(&start) {
            let members: Vec<Id> = Bfs::new(&graph, start).iter(&graph).collect();
            placed.extend(members.iter().copied());
            parts.push(members);
        }
    }
    parts
}
