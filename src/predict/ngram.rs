//! `ngram`: the longest matching head predicts the next pages, which pass their probability to their objects.

use super::followers::Estimate;
use crate::base::traffic::Id;
use crate::learn::Model;

pub const LONGEST_HEAD: usize = 3;
const MOST_PAGES: usize = 8;

/// `pages` are the latest of the visit. The last is being loaded, so it is certain.
pub fn predict(model: &Model, pages: &[Id], mut report: impl FnMut(Estimate)) {
    let Some(&current) = pages.last() else { return };
    embedded(
        model,
        Estimate {
            id: current,
            probability: 1.0,
            trials: u32::MAX,
            is_part: true,
        },
        &mut report,
    );
    let Some(outcomes) = model.ngrams.matching(pages).last() else {
        return;
    };
    for (id, probability) in outcomes
        .iter()
        .take(MOST_PAGES)
        .filter(|&(id, _)| id != current)
    {
        let page = Estimate {
            id,
            probability,
            trials: outcomes.seen,
            is_part: false,
        };
        report(page);
        embedded(model, page, &mut report);
    }
}

fn embedded(model: &Model, page: Estimate, report: &mut impl FnMut(Estimate)) {
    for objects in model.embedded_objects.matching(&[page.id]) {
        for (id, share) in objects.iter() {
            let trials = objects.seen.min(page.trials);
            report(Estimate {
                id,
                probability: page.probability * share,
                trials,
                is_part: page.is_part,
            });
        }
    }
}
