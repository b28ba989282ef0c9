//! `markov`: fires the association rules that the client's path matches, and those that their bodies match.

use std::collections::VecDeque;

use super::followers::Estimate;
use crate::base::traffic::Id;
use crate::learn::rules::Rules;

const MOST_PAGES: usize = 16;

/// A chain of rules ends where the product of their confidences falls below `cut_off`.
pub fn predict(rules: &Rules, path: &[Id], cut_off: f32, report: impl FnMut(Estimate)) {
    let mut found: Vec<Estimate> = Vec::new();
    let mut chains = VecDeque::from([(path.to_vec(), 1.0)]);
    while let Some((path, likelihood)) = chains.pop_front() {
        let known = found.len();
        for outcomes in rules.matching(&path) {
            for (id, confidence) in outcomes.iter().filter(|(id, _)| !path.contains(id)) {
                let estimate = Estimate {
                    id,
                    probability: likelihood * confidence,
                    trials: outcomes.seen,
                    is_part: false,
                };
                match found.iter().position(|earlier| earlier.id == id) {
                    Some(index) if estimate.probability > found[index].probability => {
                        found[index] = estimate
                    }
                    None if estimate.probability >= cut_off && found.len() < MOST_PAGES => {
                        found.push(estimate)
                    }
                    _ => {}
                }
            }
        }
        chains.extend(
            found[known..]
                .iter()
                .map(|next| ([&path[..], &[next.id]].concat(), next.probability)),
        );
    }
    found.into_iter().for_each(report);
}
