//! The classifiers, fitted for several forward windows so that one model serves a cache of any
//! size.
//!
//! The windows of a model rise strictly from above 0, which the interpolation between them relies
//! on.

use serde::{Deserialize, Serialize};

use super::classify::{Bayes, NeuroFuzzy, Quality, Svm};
use super::features::{BASIC, RICH, RICH_OF_VERSION_1};
use super::rows::{Rows, Split};

/// In requests.
const WINDOWS: [usize; 7] = [16, 64, 256, 1024, 4096, 16_384, 131_072];
const MAX_TEST_WINDOW: usize = 4096;

/// The classifiers of one window.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Horizon {
    /// The label is "requested again within this many requests".
    pub window: usize,
    /// The SVM on the rich features, for `two-tier`.
    pub ranker: Svm,
    pub published: Option<Published>,
}

/// The classifiers on the four published features.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Published {
    pub svm: Svm,
    pub bayes: Bayes,
    pub neuro_fuzzy: NeuroFuzzy,
}

/// In order of window. It is empty where the log was too small.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Horizons(Vec<Horizon>);

impl Horizons {
    /// `progress` hears the share of the work that is done.
    pub fn fit(rows: &Rows, progress: &dyn Fn(f32)) -> Self {
        // A label needs a whole window after its row, so a window near the length of the log leaves
        // too few rows.
        let windows: Vec<usize> = WINDOWS
            .into_iter()
            .filter(|window| window * 2 <= rows.requests())
            .collect();
        let mut horizons = Vec::new();
        for (done, &window) in windows.iter().enumerate() {
            progress(done as f32 / windows.len() as f32);
            if let Some(ranker) = Svm::fit(rows.rich(window, Split::Training)) {
                horizons.push(Horizon {
                    window,
                    ranker,
                    published: Published::fit(rows, window),
                });
            }
        }
        Self(horizons)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// 0 without any.
    pub fn shortest_window(&self) -> usize {
        self.0.first().map_or(0, |horizon| horizon.window)
    }

    /// 0 without any.
    pub fn longest_window(&self) -> usize {
        self.0.last().map_or(0, |horizon| horizon.window)
    }

    /// The ranker for any window. It is interpolated between the fitted ones, and goes no further
    /// than they do.
    pub fn ranker(&self, window: f32) -> Option<Svm> {
        let is_above = |horizon: &&Horizon| horizon.window as f32 >= window;
        let is_below = |horizon: &&Horizon| horizon.window as f32 <= window;
        let above = self.0.iter().find(is_above).or(self.0.last())?;
        let below = self.0.iter().rfind(is_below).unwrap_or(above);
        let low = below.window as f32;
        let high = above.window as f32;
        debug_assert!(0.0 < low && low <= high);
        // The windows grow geometrically, so the share is taken on a log scale.
        let share = if low < high {
            (window / low).ln() / (high / low).ln()
        } else {
            0.0
        };
        Some(below.ranker.towards(&above.ranker, share))
    }

    /// The published classifiers of the nearest window.
    pub fn published(&self, window: f32) -> Option<&Published> {
        let distance = |horizon: &Horizon| (horizon.window as f32 / window).ln().abs();
        let fitted = self.0.iter().filter(|horizon| horizon.published.is_some());
        let nearest = fitted.min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
        nearest.published.as_ref()
    }

    /// How well the ranker does on the held-out rows, at the window that [`test_window`] gives.
    pub fn quality(&self, rows: &Rows) -> Option<Quality> {
        let window = test_window(rows);
        let ranker = self.ranker(window as f32)?;
        Quality::of(&rows.rich(window, Split::HeldOut), |features| {
            ranker.logit(features)
        })
    }

    pub fn migrate_from_version_1(&mut self) {
        for horizon in &mut self.0 {
            horizon.ranker.widen(RICH_OF_VERSION_1, RICH);
        }
    }

    pub fn is_sound(&self) -> bool {
        let is_sound = |horizon: &Horizon| {
            horizon.window > 0
                && horizon.ranker.is_sound(RICH)
                && horizon.published.iter().all(Published::is_sound)
        };
        self.0.is_sorted_by(|a, b| a.window < b.window) && self.0.iter().all(is_sound)
    }
}

/// The longest window, up to 4,096 requests, that leaves half of the held-out rows with a known
/// label.
pub fn test_window(rows: &Rows) -> usize {
    WINDOWS
        .into_iter()
        .rfind(|&window| window <= MAX_TEST_WINDOW && window * 10 <= rows.requests())
        .unwrap_or(WINDOWS[0])
}

impl Published {
    fn fit(rows: &Rows, window: usize) -> Option<Self> {
        const MOST_ROWS: usize = 10_000;
        let mut examples = rows.basic(window, Split::Training);
        // The rows are in random order, so the first are a fair sample.
        examples.truncate(MOST_ROWS);
        Some(Self {
            bayes: Bayes::fit(&examples)?,
            neuro_fuzzy: NeuroFuzzy::fit(&examples)?,
            svm: Svm::fit(examples)?,
        })
    }

    fn is_sound(&self) -> bool {
        self.svm.is_sound(BASIC) && self.bayes.is_sound() && self.neuro_fuzzy.is_sound()
    }
}
