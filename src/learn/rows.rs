//! Labelled rows for the classifiers, taken while replaying a trace.
//!
//! Features come only from the past and labels only from the future. The held-out rows are the end
//! of the trace, and no training label looks into them. Requests are numbered among the cacheable
//! ones.

use super::classify::Example;
use super::features::{self, BASIC, RICH, Traits};
use super::history::History;
use super::trace::{Request, Trace};

/// At most about this many requests are points at which rows are taken.
const MOST_POINTS: usize = 60_000;
const MOST_RECORDS: usize = 1 << 18;
/// The objects that are drawn at one point. Under half of them give a rich row.
const MIN_DRAWS: usize = 4;
const MAX_DRAWS: usize = 8;
/// Below 1, it draws more old objects, among which a cache mostly chooses.
const AGE_SKEW: f32 = 0.7;
/// A trace must be this many requests long for each draw beyond the least.
const REQUESTS_PER_DRAW: usize = 1000;
/// One part in this many of the trace is held out.
const HELD_OUT_PARTS: usize = 5;
/// The number of a request that never comes.
pub const NEVER: usize = usize::MAX;

/// An object as it stood after the request numbered `taken`.
struct Row<const N: usize> {
    features: [f32; N],
    taken: u32,
    /// How many requests later the object's next one comes. It saturates.
    wait: u32,
}

impl<const N: usize> Row<N> {
    fn new(features: [f32; N], taken: usize, next: usize) -> Self {
        let narrow = |count: usize| u32::try_from(count).unwrap_or(u32::MAX);
        Self {
            features,
            taken: narrow(taken),
            wait: narrow(next - taken),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Split {
    Training,
    /// The last fifth of the trace.
    HeldOut,
}

/// Rows in random order, for either set of features. They are labelled on demand, so they serve
/// every window.
pub struct Rows {
    rich: Vec<Row<RICH>>,
    basic: Vec<Row<BASIC>>,
    requests: usize,
}

impl Rows {
    pub fn take(trace: &Trace, requests: &[Request]) -> Self {
        let requests: Vec<&Request> = requests
            .iter()
            .filter(|request| request.is_cacheable())
            .collect();
        let following = next_requests(trace, &requests).following;
        let mean_size =
            requests.iter().map(|it| it.size as f32).sum::<f32>() / requests.len() as f32;
        let mut history = History::new((requests.len() * 2).min(MOST_RECORDS));
        let mut random = fastrand::Rng::with_seed(1);
        // A log of modest length has more to give than one row a request. A very short one would
        // only repeat itself.
        let draws = (MIN_DRAWS * MOST_POINTS / requests.len().max(1))
            .min(requests.len() / REQUESTS_PER_DRAW)
            .clamp(MIN_DRAWS, MAX_DRAWS);
        let mut rows = Self {
            rich: Vec::new(),
            basic: Vec::new(),
            requests: requests.len(),
        };

        for (taken, request) in requests.iter().enumerate() {
            let url = trace.url(request);
            let record = history.count_kept(url.id, trace.client(request).id, url.place);
            debug_assert!(following[taken] > taken);
            // The history hears of every request, but a long trace gives rows at only a sample of
            // them.
            if random.usize(..requests.len()) >= MOST_POINTS {
                continue;
            }
            // The published policies classify an object only on a hit, so a first request gives
            // them no row.
            if record.count > 1 {
                let features = features::basic(&record, &traits(request));
                rows.basic.push(Row::new(features, taken, following[taken]));
            }
            // Eviction chooses among objects, and not among requests. So each row is of an object's
            // latest request, at an age that is spread over all orders of magnitude.
            for _ in 0..draws {
                let age = ((taken + 1) as f32).powf(random.f32().powf(AGE_SKEW)) as usize;
                let number = taken + 1 - age.clamp(1, taken + 1);
                let earlier = requests[number];
                if following[number] > taken
                    && random.f32() < chance_of_row(earlier.size, mean_size)
                    && let Some(record) = history.peek(trace.url(earlier).id)
                {
                    let features = features::rich(record, &traits(earlier), &history);
                    rows.rich.push(Row::new(features, taken, following[number]));
                }
            }
        }
        random.shuffle(&mut rows.rich);
        random.shuffle(&mut rows.basic);
        rows
    }

    /// How many cacheable requests the rows were taken from.
    pub fn requests(&self) -> usize {
        self.requests
    }

    pub fn rich(&self, window: usize, split: Split) -> Vec<Example<RICH>> {
        self.label(&self.rich, window, split)
    }

    pub fn basic(&self, window: usize, split: Split) -> Vec<Example<BASIC>> {
        self.label(&self.basic, window, split)
    }

    /// A row counts only if its whole window lies inside its part of the trace.
    fn label<const N: usize>(
        &self,
        rows: &[Row<N>],
        window: usize,
        split: Split,
    ) -> Vec<Example<N>> {
        let cut = self.requests - self.requests / HELD_OUT_PARTS;
        let part = match split {
            Split::Training => 0..cut,
            Split::HeldOut => cut..self.requests,
        };
        let is_inside = |taken: usize| part.contains(&taken) && part.contains(&(taken + window));
        rows.iter()
            .filter(|row| is_inside(row.taken as usize))
            .map(|row| Example {
                features: row.features,
                label: row.wait as usize <= window,
            })
            .collect()
    }
}

/// The future of a trace, as numbers of requests or [`NEVER`].
pub struct NextRequests {
    /// By a URL's index, its first request.
    pub first: Vec<usize>,
    /// By a request's number, the next one for the same URL.
    pub following: Vec<usize>,
}

/// One pass from the end, in which `first` always holds the nearest later request.
pub fn next_requests(trace: &Trace, requests: &[&Request]) -> NextRequests {
    let mut first = vec![NEVER; trace.urls.len()];
    let mut following = vec![NEVER; requests.len()];
    for (number, request) in requests.iter().enumerate().rev() {
        following[number] = std::mem::replace(&mut first[request.url as usize], number);
    }
    NextRequests { first, following }
}

/// Large objects are few and hold most of the bytes, so each counts for somewhat more.
fn chance_of_row(size: u64, mean_size: f32) -> f32 {
    ((size as f32 + 1.0) / (4.0 * mean_size + 1.0)).powf(0.25)
}

fn traits(request: &Request) -> Traits {
    Traits {
        size: request.size,
        fetch_ms: request.fetch_ms,
        is_page: request.destination.is_page(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_training_label_depends_on_the_held_out_requests() {
        let labels = |ending: &str| {
            let start = (0..800).map(|number| format!("/{}", number * number % 97));
            let trace =
                Trace::of(start.chain((0..200).map(|number| format!("/{ending}{}", number % 97))));
            let examples = Rows::take(&trace, &trace.requests).rich(64, Split::Training);
            examples
                .iter()
                .map(|example| (example.features, example.label))
                .collect::<Vec<_>>()
        };

        let repeating = labels("");
        let fresh = labels("other");
        assert!(repeating.len() > 100 && repeating.len() == fresh.len());
        assert!(repeating.iter().all(|row| fresh.contains(row)));
    }
}
