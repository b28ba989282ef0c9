//! Each client's navigation clusters, between sites and within each site.
//!
//! The method is that of Pallis, Vakali and Pokorny (2008), as Baskaran and Kalaiarasan use it.
//! This file turns a client's visits into walks over sites and over pages, and `navigation_graph`
//! finds the clusters in them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::navigation_graph::NavigationGraph;
pub use super::navigation_graph::{Cluster, Node};
use super::settings::Settings;
use super::trace::{Request, Sharing, Trace};
use super::visits::{self, Visit};
use crate::base::traffic::{Id, split_url};

const MOST_FREQUENT_PAGES: usize = 4;

/// What was learned of one client, or of one group of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Habits {
    pub clusters: Vec<Cluster>,
    /// By site, the pages that this client asks for most.
    pub frequent_pages: BTreeMap<Id, Vec<Id>>,
}

impl Habits {
    /// `sharing` is by a URL's index. The text of a URL that may not be shared stays out of the
    /// model.
    pub fn learn(
        trace: &Trace,
        visits: &[&Visit],
        sharing: &[Sharing],
        settings: &Settings,
    ) -> Self {
        let Browsing {
            between_sites,
            sites,
        } = Browsing::of(trace, visits);
        let site_node = |id: Id| Node {
            id,
            page: sites[&id].entry_page(),
            label: sites[&id].name(trace),
        };
        let mut clusters = between_sites.clusters(None, settings.thresholds, |_| true, site_node);
        let clustered_sites: BTreeSet<Id> = clusters
            .iter()
            .flat_map(|cluster| &cluster.nodes)
            .map(|node| node.id)
            .collect();

        let mut frequent_pages = BTreeMap::new();
        for (&id, site) in &sites {
            let within = site.clusters(trace, sharing, settings);
            let is_clustered = !within.is_empty() || clustered_sites.contains(&id);
            clusters.extend(within);

            let frequent = site.frequent_pages(settings);
            // The predictor offers these only from within a cluster, so others would be dead
            // weight.
            if is_clustered && !frequent.is_empty() {
                frequent_pages.insert(id, frequent);
            }
        }
        Self {
            clusters,
            frequent_pages,
        }
    }

    pub fn is_sound(&self) -> bool {
        let mut frequent = self.frequent_pages.values();
        frequent.all(|pages| pages.len() <= MOST_FREQUENT_PAGES)
            && self.clusters.iter().all(Cluster::is_sound)
    }
}

/// One client's steps, at both levels.
#[derive(Default)]
struct Browsing {
    between_sites: NavigationGraph,
    sites: BTreeMap<Id, Site>,
}

impl Browsing {
    fn of(trace: &Trace, visits: &[&Visit]) -> Self {
        let site_of = |request: &Request| trace.url(request).place.host;
        let mut browsing = Self::default();
        for (number, visit) in visits.iter().enumerate() {
            let pages: Vec<&Request> = visits::pages(visit).collect();
            // A stay is a run of pages of one site.
            let stays = || pages.chunk_by(|a, b| site_of(a) == site_of(b));
            browsing
                .between_sites
                .walk(stays().map(|stay| site_of(stay[0])));
            for stay in stays() {
                let site = browsing.sites.entry(site_of(stay[0])).or_default();
                site.add_stay(trace, stay, number);
            }
        }
        browsing
    }
}

#[derive(Default)]
struct Site {
    steps: NavigationGraph,
    /// Ties between pages go by id, so that this table's order never shows in a model.
    pages: HashMap<Id, Page>,
    visits: VisitCount,
}

#[derive(Default)]
struct Page {
    /// An index into [`Trace::urls`].
    url: u32,
    /// How many stays at the site began here.
    entries: u32,
    visits: VisitCount,
}

/// Counts distinct visits, which come in order.
#[derive(Default)]
struct VisitCount {
    count: u32,
    last: u32,
}

impl VisitCount {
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

    /// The page by which the client most often enters.
    fn entry_page(&self) -> Id {
        let commonest = self
            .pages
            .iter()
            .max_by_key(|&(id, page)| (page.entries, id));
        let (&id, _) = commonest.expect("a site has a page");
        id
    }

    fn name(&self, trace: &Trace) -> String {
        let url = &trace.urls[self.pages[&self.entry_page()].url as usize];
        let (site, _) = split_url(&url.text);
        site.to_owned()
    }

    /// Whether a page appears in enough of the client's visits to this site.
    fn is_regular(&self, page: Id, settings: &Settings) -> bool {
        self.pages[&page].visits.count as f32 >= settings.page_share * self.visits.count as f32
    }

    fn clusters(&self, trace: &Trace, sharing: &[Sharing], settings: &Settings) -> Vec<Cluster> {
        let node = |id: Id| {
            let url = self.pages[&id].url as usize;
            let label = if sharing[url] == Sharing::Forbidden {
                format!("(private page {:08x})", id.0 >> 32)
            } else {
                let without_query = trace.urls[url].text.split('?').next();
                without_query.unwrap_or_default().to_owned()
            };
            Node {
                id,
                page: id,
                label,
            }
        };
        let is_regular = |page| self.is_regular(page, settings);
        self.steps.clusters(
            Some(self.name(trace)),
            settings.thresholds,
            is_regular,
            node,
        )
    }

    /// The most visited first.
    fn frequent_pages(&self, settings: &Settings) -> Vec<Id> {
        let visits = |page: Id| self.pages[&page].visits.count;
        let mut pages: Vec<Id> = self.pages.keys().copied().collect();
        pages.retain(|&page| {
            self.is_regular(page, settings) && visits(page) >= settings.thresholds.support
        });
        pages.sort_by_key(|&page| (Reverse(visits(page)), page));
        pages.truncate(MOST_FREQUENT_PAGES);
        pages
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learn::Thresholds;
    use crate::learn::navigation_graph::Edge;

    fn learn(trace: &Trace, settings: &Settings) -> Habits {
        let visits = visits::split(trace, &trace.requests);
        Habits::learn(
            trace,
            &visits.iter().collect::<Vec<_>>(),
            &vec![Sharing::Shown; trace.urls.len()],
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
