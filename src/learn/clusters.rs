//! Each client's navigation clusters, between sites and within each site.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use petgraph::graphmap::UnGraphMap;
use petgraph::visit::{Bfs, Walker};
use serde::{Deserialize, Serialize};

use super::trace::{Request, Trace};
use super::visits::{self, Visit};
use super::{Settings, Thresholds};
use crate::base::traffic::{Id, split_url};

pub const MOST_NODES: usize = 64;
const MOST_FREQUENT_PAGES: usize = 4;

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
    /// The page to fetch: the node itself, or the page by which this client most often enters the site.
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

/// What was learned of one client, or of one group of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Habits {
    pub clusters: Vec<Cluster>,
    /// By site, the pages that this client asks for most.
    pub frequent_pages: BTreeMap<Id, Vec<Id>>,
}

impl Habits {
    /// `is_private` says by a URL's index whether its text must stay out of the model.
    pub fn learn(
        trace: &Trace,
        visits: &[&Visit],
        is_private: &[bool],
        settings: &Settings,
    ) -> Self {
        let mut between = Steps::default();
        let mut sites: BTreeMap<Id, Site> = BTreeMap::new();
        for (number, visit) in visits.iter().enumerate() {
            let pages: Vec<&Request> = visits::pages(visit).collect();
            let stays =
                || pages.chunk_by(|a, b| trace.url(a).place.host == trace.url(b).place.host);
            between.walk(stays().map(|stay| trace.url(stay[0]).place.host));
            for stay in stays() {
                sites
                    .entry(trace.url(stay[0]).place.host)
                    .or_default()
                    .add_stay(trace, stay, number);
            }
        }

        let mut habits = Self::default();
        let site_name = |site: &Site| {
            split_url(&trace.urls[site.entry().1.url as usize].text)
                .0
                .to_owned()
        };
        let site_node = |id: Id| Node {
            id,
            page: sites[&id].entry().0,
            label: site_name(&sites[&id]),
        };
        habits.clusters = between.clusters(None, settings.thresholds, |_| true, site_node);
        let clustered_sites: BTreeSet<Id> = habits
            .clusters
            .iter()
            .flat_map(|c| &c.nodes)
            .map(|node| node.id)
            .collect();
        for (&id, site) in &sites {
            let is_regular = |page: Id| {
                site.pages[&page].visits.count as f32
                    >= settings.page_share * site.visits.count as f32
            };
            let page_node = |id: Id| {
                let url = site.pages[&id].url as usize;
                let label = match is_private[url] {
                    true => format!("(private page {:08x})", id.0 >> 32),
                    false => trace.urls[url]
                        .text
                        .split('?')
                        .next()
                        .unwrap_or_default()
                        .to_owned(),
                };
                Node {
                    id,
                    page: id,
                    label,
                }
            };
            let within = site.steps.clusters(
                Some(site_name(site)),
                settings.thresholds,
                is_regular,
                page_node,
            );
            let is_clustered = !within.is_empty() || clustered_sites.contains(&id);
            habits.clusters.extend(within);

            let mut frequent: Vec<Id> = site
                .pages
                .keys()
                .copied()
                .filter(|&page| is_regular(page))
                .collect();
            frequent.retain(|page| site.pages[page].visits.count >= settings.thresholds.support);
            frequent.sort_by_key(|page| Reverse(site.pages[page].visits.count));
            frequent.truncate(MOST_FREQUENT_PAGES);
            if is_clustered && !frequent.is_empty() {
                habits.frequent_pages.insert(id, frequent);
            }
        }
        habits
    }

    pub fn is_sound(&self) -> bool {
        self.frequent_pages
            .values()
            .all(|pages| pages.len() <= MOST_FREQUENT_PAGES)
            && self.clusters.iter().all(|Cluster { nodes, edges, .. }| {
                nodes.len() <= MOST_NODES
                    && edges.iter().all(|edge| {
                        edge.from.max(edge.to) < nodes.len() && edge.confidence.is_finite()
                    })
            })
    }
}

#[derive(Default)]
struct Site {
    steps: Steps,
    pages: BTreeMap<Id, Page>,
    visits: Visits,
}

#[derive(Default)]
struct Page {
    url: u32,
    entries: u32,
    visits: Visits,
}

/// Counts distinct visits, which come in order.
#[derive(Default)]
struct Visits {
    count: u32,
    last: u32,
}

impl Visits {
    fn add(&mut self, visit: usize) {
        self.count += u32::from(self.count == 0 || self.last != visit as u32);
        self.last = visit as u32;
    }
}

impl Site {
    /// `stay` is a run of pages of this site.
    fn add_stay(&mut self, trace: &Trace, stay: &[&Request], visit: usize) {
        self.visits.add(visit);
        self.steps
            .walk(stay.iter().map(|request| trace.url(request).id));
        for (position, request) in stay.iter().enumerate() {
            let page = self.pages.entry(trace.url(request).id).or_default();
            page.url = request.url;
            page.entries += u32::from(position == 0);
            page.visits.add(visit);
        }
    }

    fn entry(&self) -> (Id, &Page) {
        let (&id, page) = self
            .pages
            .iter()
            .max_by_key(|(_, page)| page.entries)
            .expect("a site has a page");
        (id, page)
    }
}

/// The edges of the navigation graph, each with its count of steps. Most are too weak to be worth a place in a graph.
#[derive(Default)]
struct Steps(IndexMap<(Id, Id), u32, foldhash::fast::RandomState>);

impl Steps {
    fn walk(&mut self, nodes: impl Iterator<Item = Id>) {
        let mut previous = None;
        for node in nodes {
            if let Some(from) = previous.replace(node).filter(|&from| from != node) {
                *self.0.entry((from, node)).or_default() += 1;
            }
        }
    }

    fn clusters(
        &self,
        site: Option<String>,
        thresholds: Thresholds,
        is_eligible: impl Fn(Id) -> bool,
        describe: impl Fn(Id) -> Node,
    ) -> Vec<Cluster> {
        let mut arrivals: BTreeMap<Id, u32> = BTreeMap::new();
        self.0
            .iter()
            .for_each(|(&(_, to), weight)| *arrivals.entry(to).or_default() += weight);
        let popularity = |node: Id| arrivals.get(&node).copied().unwrap_or(1);
        let is_strong = |from: Id, to: Id, weight: u32| {
            thresholds.admit(weight, popularity(from)) && is_eligible(from) && is_eligible(to)
        };
        let strong = self
            .0
            .iter()
            .filter(|&(&(from, to), &weight)| is_strong(from, to, weight));
        let undirected = UnGraphMap::<Id, ()>::from_edges(strong.map(|(&ends, _)| ends));

        let (mut clusters, mut placed) = (Vec::new(), BTreeSet::new());
        for start in undirected.nodes() {
            if placed.contains(&start) {
                continue;
            }
            let mut members: Vec<Id> = Bfs::new(&undirected, start).iter(&undirected).collect();
            placed.extend(members.iter().copied());
            members.sort_by_key(|&node| Reverse(popularity(node)));
            members.truncate(MOST_NODES);

            let pairs =
                (0..members.len()).flat_map(|from| (0..members.len()).map(move |to| (from, to)));
            let edge = |(from, to): (usize, usize)| {
                let support = *self.0.get(&(members[from], members[to]))?;
                let confidence = support as f32 / popularity(members[from]) as f32;
                is_strong(members[from], members[to], support).then_some(Edge {
                    from,
                    to,
                    support,
                    confidence,
                })
            };
            let edges = pairs.filter_map(edge).collect();
            clusters.push(Cluster {
                site: site.clone(),
                nodes: members.into_iter().map(&describe).collect(),
                edges,
            });
        }
        clusters
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn learn(trace: &Trace, settings: &Settings) -> Habits {
        let visits = visits::split(trace, &trace.requests);
        Habits::learn(
            trace,
            &visits.iter().collect::<Vec<_>>(),
            &vec![false; trace.urls.len()],
            settings,
        )
    }

    fn edges(cluster: &Cluster) -> BTreeSet<String> {
        let label = |node: usize| cluster.nodes[node].label.trim_start_matches("http://");
        let describe = |e: &Edge| {
            format!(
                "{}>{} {} {:.2}",
                label(e.from),
                label(e.to),
                e.support,
                e.confidence
            )
        };
        cluster.edges.iter().map(describe).collect()
    }

    #[test]
    fn the_papers_example_gives_its_two_clusters() {
        let sites = "GFGFGHNITITITIGFHFIFGFGFGHNITITITIGFHFIFGFGFGHNITITITIGFHFIFTIGFHFIFGFGFGHNITITITIGFHFIF";
        let trace = Trace::of(sites.chars().map(|site| format!("http://{site}/")));
        let settings = Settings {
            thresholds: Thresholds {
                support: 2,
                confidence: 0.6,
            },
            ..Settings::default()
        };

        let clusters = learn(&trace, &settings).clusters;

        assert_eq!(
            clusters
                .iter()
                .map(|cluster| cluster.nodes.len())
                .collect::<Vec<_>>(),
            [2, 3]
        );
        assert_eq!(edges(&clusters[0]), ["G>F 13 0.81".to_owned()].into());
        assert_eq!(
            edges(&clusters[1]),
            ["N>I 4 1.00".to_owned(), "T>I 13 1.00".to_owned()].into()
        );
    }

    #[test]
    fn a_page_of_few_visits_stays_out_of_its_sites_cluster() {
        let usual =
            std::iter::repeat_n(["http://s/a", "http://s/x.gif", "http://s/b"], 30).flatten();
        let mut trace =
            Trace::of(usual.chain(["http://s/rare", "http://s/b", "http://s/rare", "http://s/b"]));
        for (number, request) in trace.requests.iter_mut().enumerate() {
            request.at += (number as u64 / 3).min(29) * 2 * visits::VISIT_GAP;
        }

        let habits = learn(&trace, &Settings::default());

        assert_eq!(habits.clusters.len(), 1);
        assert_eq!(
            edges(&habits.clusters[0]),
            ["s/a>s/b 30 30.00".to_owned()].into()
        );
        assert_eq!(habits.frequent_pages[&Id::of("http://s")].len(), 2);
    }
}
