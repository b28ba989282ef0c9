//! `markov`: fires the association rules that the client's path matches, and those that their
//! bodies match.
//!
//! This is the forward chaining of Pandey, Goel and Sharma (2008), breadth first and without
//! duplicates.

use std::collections::VecDeque;

use super::interface::Estimate;
use crate::base::traffic::Id;
use crate::learn::rules::{Outcome, Rules};

const MOST_PAGES: usize = 16;

/// A path that the client may take.
/// Its probability is the product of the confidences of the rules that led to it.
struct Chain {
    path: Vec<Id>,
    probability: f32,
}

/// A chain of rules ends where the product of their confidences falls below `cut_off`.
pub fn predict(rules: &Rules, path: &[Id], cut_off: f32, mut report: impl FnMut(Estimate)) {
    let mut found: Vec<Estimate> = Vec::new();
    let mut chains = VecDeque::from([Chain {
        path: path.to_vec(),
        probability: 1.0,
    }]);
    while let Some(chain) = chains.pop_front() {
        let known = found.len();
        fire(rules, &chain, cut_off, &mut found);
        // Only a new page starts a chain, so the search ends.
        for next in &found[known..] {
            chains.push_back(Chain {
                path: [&chain.path[..], &[next.id]].concat(),
                probability: next.probability,
            });
        }
    }
    for estimate in found {
        report(estimate);
    }
}

/// Adds the bodies of the rules that `chain` matches. A page that is reached twice keeps its better
/// odds.
fn fire(rules: &Rules, chain: &Chain, cut_off: f32, found: &mut Vec<Estimate>) {
    for outcomes in rules.matching(&chain.path) {
        for Outcome { id, confidence } in outcomes.iter() {
            // The client has been there, so it has the page already.
            if chain.path.contains(&id) {
                continue;
            }
            let probability = chain.probability * confidence;
            let estimate = Estimate {
                id,
                probability,
                trials: outcomes.seen,
                is_part: false,
            };
            if let Some(earlier) = found.iter_mut().find(|earlier| earlier.id == id) {
                if probability > earlier.probability {
                    *earlier = estimate;
                }
            } else if probability >= cut_off && found.len() < MOST_PAGES {
                found.push(estimate);
            }
        }
    }
}
