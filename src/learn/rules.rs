//! Rules that say which object comes after a sequence of pages, for `markov` and `ngram`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::{HashMap, HashMapExt};
use serde::{Deserialize, Serialize};

use super::Thresholds;
use super::trace::Trace;
use super::visits::{self, ForwardPath, LONGEST_PATH, Visit};
use crate::base::traffic::Id;

const MOST_HEADS: usize = 16_384;
const MOST_OUTCOMES: usize = 32;
const LONGEST_NGRAM: usize = 4;

/// What came after one head.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcomes {
    /// How often the head occurred.
    pub seen: u32,
    next: Vec<(Id, u32)>,
}

impl Outcomes {
    /// Each with its confidence, the likeliest first.
    pub fn iter(&self) -> impl Iterator<Item = (Id, f32)> {
        self.next
            .iter()
            .map(|&(id, count)| (id, count as f32 / self.seen as f32))
    }
}

/// Outcomes by the hash of their head. A rule with a longer body is a walk through heads that grow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rules {
    longest_head: usize,
    heads: BTreeMap<Id, Outcomes>,
}

impl Rules {
    /// Rules of any order, over the maximal forward references.
    pub fn associations(trace: &Trace, visits: &[Visit], thresholds: Thresholds) -> Self {
        let mut transactions = Vec::new();
        for visit in visits {
            let mut path = ForwardPath::default();
            for page in visits::pages(visit) {
                let referrer = trace.referrer(page).map(|url| url.id);
                path.step(trace.url(page).id, referrer, |pages| {
                    transactions.push(pages.to_vec())
                });
            }
            path.finish(|pages| transactions.push(pages.to_vec()));
        }
        Self::mine(&transactions, LONGEST_PATH, thresholds)
    }

    /// Rules from the gapless n-grams of each visit's pages.
    pub fn ngrams(trace: &Trace, visits: &[Visit], thresholds: Thresholds) -> Self {
        let pages = |visit: &Visit| {
            visits::pages(visit)
                .map(|page| trace.url(page).id)
                .collect()
        };
        Self::mine(
            &visits.iter().map(pages).collect::<Vec<_>>(),
            LONGEST_NGRAM - 1,
            thresholds,
        )
    }

    /// The embedded-object table: each object that is not a page belongs to the nearest earlier page.
    pub fn embedded_objects(trace: &Trace, visits: &[Visit], thresholds: Thresholds) -> Self {
        let mut counts = Counts::default();
        let loads = visits
            .iter()
            .flat_map(|visit| visit.chunk_by(|_, next| !next.destination.is_page()));
        for load in loads.filter(|load| load[0].destination.is_page()) {
            let head = extend(Id::default(), trace.url(load[0]).id);
            *counts.heads.entry(head).or_default() += 1;
            let mut objects: Vec<Id> = load[1..]
                .iter()
                .map(|request| trace.url(request).id)
                .collect();
            objects.sort_unstable();
            objects.dedup();
            objects
                .into_iter()
                .for_each(|object| *counts.pairs.entry((head, object)).or_default() += 1);
        }
        Self {
            longest_head: 1,
            heads: strongest(counts.rules(thresholds)).into_iter().collect(),
        }
    }

    /// The outcomes of every head that `pages` ends with, the shortest head first.
    pub fn matching<'a>(&'a self, pages: &'a [Id]) -> impl Iterator<Item = &'a Outcomes> {
        let heads =
            pages
                .iter()
                .rev()
                .take(self.longest_head)
                .scan(Id::default(), |head, &page| {
                    *head = extend(*head, page);
                    Some(*head)
                });
        heads.filter_map(|head| self.heads.get(&head))
    }

    pub fn len(&self) -> usize {
        self.heads
            .values()
            .map(|outcomes| outcomes.next.len())
            .sum()
    }

    pub fn is_sound(&self) -> bool {
        self.heads.values().all(|outcomes| {
            outcomes.next.len() <= MOST_OUTCOMES
                && outcomes
                    .next
                    .iter()
                    .all(|(_, count)| (1..=outcomes.seen).contains(count))
        })
    }

    /// Lengthens the heads by a page at a time, keeping only the occurrences that still have support.
    fn mine(sequences: &[Vec<Id>], longest_head: usize, thresholds: Thresholds) -> Self {
        let mut occurrences: Vec<(&[Id], usize, Id)> = sequences
            .iter()
            .flat_map(|pages| (0..pages.len()).map(|end| (&pages[..], end, Id::default())))
            .collect();
        let (mut rules, mut length) = (Vec::new(), 0);
        while length < longest_head && !occurrences.is_empty() {
            let mut counts = Counts::default();
            for (pages, end, head) in &mut occurrences {
                *head = extend(*head, pages[*end - length]);
                *counts.heads.entry(*head).or_default() += 1;
                if let Some(&next) = pages.get(*end + 1) {
                    *counts.pairs.entry((*head, next)).or_default() += 1;
                }
            }
            length += 1;
            occurrences.retain(|(_, end, head)| {
                *end >= length && counts.heads[head] >= thresholds.support
            });
            rules.extend(counts.rules(thresholds));
            rules = strongest(rules);
        }
        Self {
            longest_head: length,
            heads: rules.into_iter().collect(),
        }
    }
}

#[derive(Default)]
struct Counts {
    heads: HashMap<Id, u32>,
    pairs: HashMap<(Id, Id), u32>,
}

impl Counts {
    fn rules(self, thresholds: Thresholds) -> Vec<(Id, Outcomes)> {
        let mut rules: HashMap<Id, Outcomes> = HashMap::new();
        for ((head, next), count) in self.pairs {
            let seen = self.heads[&head];
            if thresholds.admit(count, seen) {
                rules
                    .entry(head)
                    .or_insert(Outcomes {
                        seen,
                        next: Vec::new(),
                    })
                    .next
                    .push((next, count));
            }
        }
        for outcomes in rules.values_mut() {
            outcomes
                .next
                .sort_unstable_by_key(|&(id, count)| (Reverse(count), id));
            outcomes.next.truncate(MOST_OUTCOMES);
        }
        rules.into_iter().collect()
    }
}

fn strongest(mut rules: Vec<(Id, Outcomes)>) -> Vec<(Id, Outcomes)> {
    rules.sort_unstable_by_key(|(head, outcomes)| (Reverse(outcomes.next[0].1), *head));
    rules.truncate(MOST_HEADS);
    rules
}

/// The hash of a head with one more page at its front. Models hold these, so the function must never change.
fn extend(head: Id, earlier: Id) -> Id {
    Id((head.0.rotate_left(23) ^ earlier.0).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[cfg(test)]
mod tests {
    use super::*;

    const THRESHOLDS: Thresholds = Thresholds {
        support: 2,
        confidence: 0.3,
    };

    fn ids(pages: &str) -> Vec<Id> {
        pages
            .chars()
            .map(|page| Id::of(&page.to_string()))
            .collect()
    }

    #[test]
    fn the_order_grows_for_as_long_as_support_lasts() {
        let sequences = ["ABCDEFX", "ABCDEFX", "ZBCDEFY", "ZBCDEFY", "QBCDEFW"].map(ids);

        let rules = Rules::mine(&sequences, LONGEST_PATH, THRESHOLDS);

        let longest = |pages: &str| {
            rules
                .matching(&ids(pages))
                .last()
                .unwrap()
                .iter()
                .collect::<Vec<_>>()
        };
        assert_eq!(longest("ABCDEF"), [(Id::of("X"), 1.0)]);
        assert_eq!(
            longest("QBCDEF")
                .iter()
                .map(|outcome| outcome.1)
                .collect::<Vec<_>>(),
            [0.4, 0.4]
        );
    }

    #[test]
    fn an_object_belongs_to_the_nearest_earlier_page() {
        let trace = Trace::of([
            "/a", "/1.gif", "/b", "/2.gif", "/a", "/1.gif", "/1.gif", "/b", "/2.gif", "/3.gif",
        ]);

        let table =
            Rules::embedded_objects(&trace, &visits::split(&trace, &trace.requests), THRESHOLDS);

        for (page, object) in [("/a", "/1.gif"), ("/b", "/2.gif")] {
            let found: Vec<_> = table
                .matching(&[Id::of(page)])
                .flat_map(Outcomes::iter)
                .collect();
            assert_eq!(found, [(Id::of(object), 1.0)]);
        }
    }
}
