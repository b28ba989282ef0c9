//! Rules that say which object comes after a sequence of pages, for `markov` and `ngram`.
//!
//! A rule's head is the sequence, known only by its hash. The association rules are those of
//! Pandey, Goel and Sharma (2008), and the n-grams and the embedded-object table those of Yang,
//! Zhang and Li (KDD 2001). No outcome is counted more often than its head, so a confidence is at
//! most 1.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::{HashMap, HashMapExt};
use serde::{Deserialize, Serialize};

use super::settings::Thresholds;
use super::trace::Trace;
use super::visits::{self, ForwardPath, LONGEST_PATH, Visit};
use crate::base::traffic::Id;

/// With the next, this bounds the size of a model however long the log is.
const MOST_HEADS: usize = 16_384;
const MOST_OUTCOMES: usize = 32;
const LONGEST_NGRAM: usize = 4;

/// What came after one head.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcomes {
    /// How often the head occurred.
    pub seen: u32,
    next: Vec<Count>,
}

/// How often an object came after a head. A file holds it as a pair.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(Id, u32)", into = "(Id, u32)")]
struct Count {
    id: Id,
    times: u32,
}

impl From<(Id, u32)> for Count {
    fn from((id, times): (Id, u32)) -> Self {
        Self { id, times }
    }
}

impl From<Count> for (Id, u32) {
    fn from(count: Count) -> Self {
        (count.id, count.times)
    }
}

/// The body of a rule.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub id: Id,
    pub confidence: f32,
}

impl Outcomes {
    /// The likeliest first.
    pub fn iter(&self) -> impl Iterator<Item = Outcome> {
        self.next.iter().map(|count| Outcome {
            id: count.id,
            confidence: count.times as f32 / self.seen as f32,
        })
    }

    fn is_sound(&self) -> bool {
        let is_possible = |count: &Count| (1..=self.seen).contains(&count.times);
        self.next.len() <= MOST_OUTCOMES && self.next.iter().all(is_possible)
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
        let sequences: Vec<Vec<Id>> = visits.iter().map(pages).collect();
        // The last page of an n-gram is the outcome, and the rest are the head.
        Self::mine(&sequences, LONGEST_NGRAM - 1, thresholds)
    }

    /// The embedded-object table: each object that is not a page belongs to the nearest earlier
    /// page.
    pub fn embedded_objects(trace: &Trace, visits: &[Visit], thresholds: Thresholds) -> Self {
        let mut counts = Counts::default();
        // A load is a page with the objects up to the next page.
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
            // An object counts once in a load, or its confidence could exceed 1.
            objects.sort_unstable();
            objects.dedup();
            for next in objects {
                *counts.pairs.entry(Pair { head, next }).or_default() += 1;
            }
        }
        Self::new(1, strongest(counts.rules(thresholds)))
    }

    /// The outcomes of every head that `pages` ends with, the shortest head first.
    pub fn matching<'a>(&'a self, pages: &'a [Id]) -> impl Iterator<Item = &'a Outcomes> {
        let mut head = Id::default();
        let latest_first = pages.iter().rev().take(self.longest_head);
        latest_first.filter_map(move |&page| {
            head = extend(head, page);
            self.heads.get(&head)
        })
    }

    /// How many rules there are, over all heads.
    pub fn len(&self) -> usize {
        self.heads
            .values()
            .map(|outcomes| outcomes.next.len())
            .sum()
    }

    pub fn is_sound(&self) -> bool {
        self.heads.values().all(Outcomes::is_sound)
    }

    fn new(longest_head: usize, rules: Vec<RuleSet>) -> Self {
        debug_assert!(rules.len() <= MOST_HEADS);
        let heads = rules.into_iter().map(|set| (set.head, set.outcomes));
        Self {
            longest_head,
            heads: heads.collect(),
        }
    }

    /// Lengthens the heads by a page at a time. As in Apriori, a head without support has no longer
    /// one with it.
    fn mine(sequences: &[Vec<Id>], longest_head: usize, thresholds: Thresholds) -> Self {
        let mut occurrences = Vec::new();
        for pages in sequences {
            occurrences.extend((0..pages.len()).map(|end| Occurrence {
                pages,
                end,
                head: Id::default(),
            }));
        }
        let mut rules = Vec::new();
        let mut length = 0;
        while length < longest_head && !occurrences.is_empty() {
            let mut counts = Counts::default();
            for Occurrence { pages, end, head } in &mut occurrences {
                *head = extend(*head, pages[*end - length]);
                *counts.heads.entry(*head).or_default() += 1;
            }
            // Most heads occur once, and counting their outcomes would only take memory.
            occurrences.retain(|it| counts.heads[&it.head] >= thresholds.support);
            for &Occurrence { pages, end, head } in &occurrences {
                if let Some(&next) = pages.get(end + 1) {
                    *counts.pairs.entry(Pair { head, next }).or_default() += 1;
                }
            }
            length += 1;
            occurrences.retain(|it| it.end >= length);
            rules.extend(counts.rules(thresholds));
            rules = strongest(rules);
        }
        Self::new(length, rules)
    }
}

/// A head that ends at `pages[end]`, and grows towards the start of `pages`.
struct Occurrence<'a> {
    pages: &'a [Id],
    end: usize,
    head: Id,
}

/// The rules that share a head. There is at least one.
struct RuleSet {
    head: Id,
    outcomes: Outcomes,
}

#[derive(PartialEq, Eq, Hash)]
struct Pair {
    head: Id,
    next: Id,
}

#[derive(Default)]
struct Counts {
    heads: HashMap<Id, u32>,
    pairs: HashMap<Pair, u32>,
}

impl Counts {
    /// In no fixed order.
    fn rules(self, thresholds: Thresholds) -> Vec<RuleSet> {
        let mut by_head: HashMap<Id, Vec<Count>> = HashMap::new();
        for (Pair { head, next }, times) in self.pairs {
            let seen = self.heads[&head];
            debug_assert!(times <= seen);
            if thresholds.admit(times, seen) {
                by_head
                    .entry(head)
                    .or_default()
                    .push(Count { id: next, times });
            }
        }
        let mut rules = Vec::with_capacity(by_head.len());
        for (head, mut next) in by_head {
            next.sort_unstable_by_key(|count| (Reverse(count.times), count.id));
            next.truncate(MOST_OUTCOMES);
            let seen = self.heads[&head];
            rules.push(RuleSet {
                head,
                outcomes: Outcomes { seen, next },
            });
        }
        rules
    }
}

/// Ties go by hash, so the order of a hash table never shows in a model.
fn strongest(mut rules: Vec<RuleSet>) -> Vec<RuleSet> {
    rules.sort_unstable_by_key(|set| (Reverse(set.outcomes.next[0].times), set.head));
    rules.truncate(MOST_HEADS);
    rules
}

/// The hash of a head with one more page at its front. Models hold these, so the function must
/// never change.
fn extend(head: Id, earlier: Id) -> Id {
    Id((head.0.rotate_left(23) ^ earlier.0).wrapping_mul(Id::MIXER))
}

#[cfg(test)]
mod tests {
    use super::*;

    const THRESHOLDS: Thresholds = Thresholds {
        support: 2,
        confidence: 0.3,
    };

    fn certain(url: &str) -> Outcome {
        Outcome {
            id: Id::of(url),
            confidence: 1.0,
        }
    }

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
        assert_eq!(longest("ABCDEF"), [certain("X")]);
        assert_eq!(
            longest("QBCDEF")
                .iter()
                .map(|outcome| outcome.confidence)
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
            assert_eq!(found, [certain(object)]);
        }
    }
}
