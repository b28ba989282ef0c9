//! The prefills that the operator has ordered. One lasts only as long as somebody asks how it is
//! going, so stopping the command stops the download.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::job::{Job, Progress};
use super::state::{Prefiller, Settings};
use crate::base::panics;
use crate::services::Wanted;
use crate::telemetry::diagnostics::next_id;

pub const MAX_ORDERS: usize = 32;
/// Of those that are over, which can still be asked about.
pub const MAX_FINISHED: usize = 10_000;
const FORSAKEN_AFTER: Duration = Duration::from_secs(3);
/// A report waits this long for the end, so that a small item costs one question.
const REPORT_WAIT: Duration = Duration::from_millis(250);

pub struct Orders {
    prefiller: Arc<Prefiller>,
    running: Mutex<BTreeMap<u32, Arc<Order>>>,
    finished: Mutex<LruCache<u32, Arc<Order>>>,
}

struct Order {
    progress: Progress,
    last_asked: Mutex<Instant>,
    result: watch::Sender<Option<Result<(), String>>>,
}

#[derive(Serialize)]
pub struct Report {
    id: u32,
    is_over: bool,
    error: Option<String>,
    total_bytes: u64,
    held_bytes: u64,
    fetched_bytes: u64,
}

impl Orders {
    pub fn new(prefiller: Arc<Prefiller>) -> Self {
        Self {
            prefiller,
            running: Mutex::default(),
            finished: Mutex::new(LruCache::new(MAX_FINISHED)),
        }
    }

    /// Gives the order's id, or `None` if there are too many.
    pub fn place(&self, wanted: Wanted) -> Option<u32> {
        let order = Arc::new(Order {
            progress: Progress::default(),
            last_asked: Mutex::new(Instant::now()),
            result: watch::Sender::new(None),
        });
        let id = fastrand::u32(..);
        {
            let mut running = self.running.lock();
            running.retain(|_, other| !other.is_forsaken());
            if running.len() >= MAX_ORDERS {
                return None;
            }
            running.insert(id, order.clone());
        }
        let span = tracing::debug_span!(parent: None, "prefill", id = next_id());
        tokio::spawn(order.run(self.prefiller.clone(), wanted).instrument(span));
        Some(id)
    }

    /// An order that has succeeded is reported as failed once any of it has been evicted.
    pub async fn report(&self, id: u32) -> Option<Report> {
        let running = self.running.lock().get(&id).cloned();
        let order = running.or_else(|| self.finished.lock().peek(&id).cloned())?;
        *order.last_asked.lock() = Instant::now();
        _ = timeout(
            REPORT_WAIT,
            order.result.subscribe().wait_for(Option::is_some),
        )
        .await;
        let mut result = order.result.borrow().clone();
        if result == Some(Ok(())) {
            let settings = self.prefiller.settings.load_full();
            let held = order
                .job(&self.prefiller, &settings)
                .check_still_held()
                .await;
            result = Some(held.map_err(|error| error.to_string()));
        }
        if result.is_some() {
            self.finished.lock().insert(id, order.clone());
            self.running.lock().remove(&id);
        }
        Some(Report {
            id,
            is_over: result.is_some(),
            error: result.and_then(Result::err),
            total_bytes: order.progress.total.load(Relaxed),
            held_bytes: order.progress.held.load(Relaxed),
            fetched_bytes: order.progress.fetched.load(Relaxed),
        })
    }
}

impl Order {
    async fn run(self: Arc<Self>, prefiller: Arc<Prefiller>, wanted: Wanted) {
        let settings = prefiller.settings.load_full();
        let job = self.job(&prefiller, &settings);
        let forsaken = async {
            while !self.is_forsaken() {
                sleep(REPORT_WAIT).await;
            }
        };
        let result = tokio::select! {
            () = forsaken => Err("it was stopped, as nobody asked how it was going".to_owned()),
            fetched = panics::catch(job.fetch(&wanted)) => match fetched {
                Ok(fetched) => fetched.map_err(|error| format!("{error:#}")),
                Err(panics::Panicked) => Err("the proxy met a fault of its own".to_owned()),
            },
        };
        self.result.send_replace(Some(result));
    }

    fn job<'a>(&'a self, prefiller: &'a Prefiller, settings: &'a Settings) -> Job<'a> {
        Job {
            prefiller,
            settings,
            client: settings.operator(),
            progress: &self.progress,
            budget: u64::MAX,
        }
    }

    fn is_forsaken(&self) -> bool {
        self.last_asked.lock().elapsed() > FORSAKEN_AFTER
    }
}
