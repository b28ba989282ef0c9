//! `ngram`: the longest matching head predicts the next pages, which pass their probability to
//! their objects.
//!
//! The method is that of Yang, Zhang and Li (KDD 2001).

use super::interface::Estimate;
use crate::base::traffic::Id;
use crate::learn::Model;

/// In pages. With the page that it predicts, that makes a 4-gram.
pub const LONGEST_HEAD: usize = 3;
const MOST_PAGES: usize = 8;

/// `pages` are the latest of the visit. The last is being loaded, so it is certain.
pub fn predict(model: &Model, pages: &[Id], mut report: impl FnMut(Estimate)) {
    let Some(&current) = pages.last() else { return };
    let loading = Estimate {
        id: current,
        probability: 1.0,
        trials: u32::MAX,
        is_part: true,
    };
    report_objects(model, loading, &mut report);
    let Some(outcomes) = model.ngrams.matching(pages).last() else {
        return;
    };
    for outcome in outcomes.iter().take(MOST_PAGES) {
        if outcome.id == current {
            continue;
        }
        let page = Estimate {
            id: outcome.id,
            probability: outcome.confidence,
            trials: outcomes.seen,
            is_part: false,
        };
        report(page);
        report_objects(model, page, &mut report);
    }
}

/// An object is as likely as its page, times the share of that page's loads in which it came.
fn report_objects(model: &Model, page: Estimate, report: &mut impl FnMut(Estimate)) {
    for objects in model.embedded_objects.matching(&[page.id]) {
        for object in objects.iter() {
            report(Estimate {
                id: object.id,
                probability: page.probability * object.confidence,
                trials: objects.seen.min(page.trials),
                is_part: page.is_part,
            });
        }
    }
}
