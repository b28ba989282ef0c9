//! Trains a model from a log, and says how it compares with another.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::Serialize;

use crate::base::traffic::Millis;
use crate::base::units::counted;
use crate::config::learning::Learn;
use crate::learn::classify::Quality;
use crate::learn::horizons::test_window;
use crate::learn::rows::Rows;
use crate::learn::{self, Model, Verdict};
use crate::telemetry::access_log::read::{self, Log, ReadError, Tally};

pub struct Trained {
    pub model: Model,
    pub summary: Summary,
    /// Against the model that was in use.
    pub verdict: Verdict,
}

#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    #[serde(flatten)]
    pub tally: Tally,
    pub clients: usize,
    pub clusters: usize,
    pub rules: usize,
    pub prefetchable_urls: usize,
    pub has_classifier: bool,
    /// The label that `held_out` was measured on is "requested again within this many requests".
    pub window: usize,
    pub held_out: Option<Quality>,
}

/// Trains on the newest lines of the proxy's own logs. It blocks for seconds, so call it on a
/// thread of its own. A model from no requests at all (`summary.tally.used` is 0) is empty.
pub fn retrain(
    logs: &[PathBuf],
    settings: &Learn,
    current: Option<&Model>,
    is_excluded: &dyn Fn(IpAddr) -> bool,
    now: Millis,
) -> Result<Trained, ReadError> {
    let log = read::read_newest(logs, settings.lines, is_excluded)?;
    Ok(train(log, settings, current, now, &|_| ()))
}

/// Compares a model from elsewhere with the one in use, on the rows that [`retrain`] would hold
/// out.
pub fn compare_models(
    logs: &[PathBuf],
    settings: &Learn,
    candidate: &Model,
    current: Option<&Model>,
    is_excluded: &dyn Fn(IpAddr) -> bool,
) -> Result<Verdict, ReadError> {
    let Log { trace, .. } = read::read_newest(logs, settings.lines, is_excluded)?;
    let rows = Rows::take(&trace, &trace.requests);
    Ok(Verdict::of(&rows, candidate, current))
}

/// `progress` hears the share of the work that is done.
pub fn train(
    log: Log,
    settings: &Learn,
    current: Option<&Model>,
    now: Millis,
    progress: &dyn Fn(f32),
) -> Trained {
    let Log { trace, tally } = log;
    let clients = trace.clients.len();
    let (model, rows) = learn::train(trace, &settings.settings(), now, progress);
    let summary = Summary {
        tally,
        clients,
        clusters: model
            .habits
            .values()
            .map(|habits| habits.clusters.len())
            .sum(),
        rules: model.associations.len() + model.ngrams.len(),
        prefetchable_urls: model.shareable.len(),
        has_classifier: !model.horizons.is_empty(),
        window: test_window(&rows),
        held_out: model.quality,
    };
    Trained {
        verdict: Verdict::of(&rows, &model, current),
        model,
        summary,
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            tally,
            clients,
            clusters,
            rules,
            prefetchable_urls,
            window,
            ..
        } = self;
        writeln!(out, "{tally}")?;
        writeln!(
            out,
            "{}, {}, {}",
            counted(clients, "client"),
            counted(clusters, "cluster"),
            counted(rules, "rule")
        )?;
        writeln!(
            out,
            "{} shown to be safe to prefetch",
            counted(prefetchable_urls, "URL")
        )?;
        match self.held_out {
            Some(quality) => write!(
                out,
                "classifier (requested again within {window} requests) {quality}"
            ),
            None if self.has_classifier => write!(
                out,
                "classifier: fitted, with too few held-out rows to measure it"
            ),
            None => write!(
                out,
                "classifier: none, as the log is too small or too uniform to fit one"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_that_ranks_backwards_or_not_at_all_is_judged_worse_and_a_retrained_one_is_not() {
        let line = |second: u32| {
            let page = if second.is_multiple_of(2) {
                second % 14
            } else {
                second
            };
            format!("{second} 9 10.0.0.1 TCP_MISS/200 500 GET http://a/{page} - DIRECT/a -\n")
        };
        let folder = tempfile::tempdir().unwrap();
        let logs = [folder.path().join("access.log")];
        let settings = Learn::default();
        std::fs::write(&logs[0], (0..1200).map(line).collect::<String>()).unwrap();
        let good = retrain(&logs, &settings, None, &|_| false, 0)
            .unwrap()
            .model;
        let mut json = serde_json::to_value(&good).unwrap();
        for horizon in json["horizons"].as_array_mut().unwrap() {
            let weights = horizon["ranker"]["weights"].as_array_mut().unwrap();
            weights
                .iter_mut()
                .for_each(|weight| *weight = (-weight.as_f64().unwrap()).into());
        }
        let backwards = Model::from_json(json.to_string().as_bytes()).unwrap();
        let is_worse = |model, current| {
            compare_models(&logs, &settings, model, current, &|_| false)
                .unwrap()
                .is_worse()
        };
        let empty = Model::default();

        assert!(is_worse(&backwards, Some(&good)) && is_worse(&empty, Some(&good)));
        assert!(!is_worse(&good, Some(&backwards)) && !is_worse(&empty, None));
        assert!(
            !retrain(&logs, &settings, Some(&good), &|_| false, 0)
                .unwrap()
                .verdict
                .is_worse()
        );
    }
}
