//! The thread that learns from live requests, and starts the prefetches that the planner asks for.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::profile::Profiles;
use super::{Ended, Event, trainer};
use crate::base::clock;
use crate::base::traffic::{Id, Millis};
use crate::config::Config;
use crate::config::values::any_contains;
use crate::learn::Model;
use crate::plan::{self, Outcome, Planner, Prefetch};
use crate::proxy::{Identity, Proxy, ahead};
use crate::semantics::url::Url;
use crate::stats::Insights;
use crate::telemetry::access_log::printable;
use crate::training::files;

const STATE_FILE: &str = "predictors.json";
/// The pause after a batch of events grows with the batch, so that a busy proxy wakes this thread seldom, and an
/// overloaded one spends a bounded share of its time on learning. The wait before the batch counts towards it.
const PAUSE_PER_EVENT: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub struct Learner {
    pub(super) proxy: Arc<Proxy>,
    pub(super) data_dir: PathBuf,
    pub model: ArcSwapOption<Model>,
    pub insights: Mutex<Insights>,
    /// Set when clients have been excluded, until the model has been made anew without them.
    pub(super) must_forget: AtomicBool,
    mind: Mutex<PlannerState>,
    /// Bounded by the number of prefetches in flight.
    finished: SegQueue<(Prefetch, Outcome)>,
    runtime: Handle,
}

struct PlannerState {
    planner: Planner,
    profiles: Profiles,
}

fn planner_settings(config: &Config) -> plan::Settings {
    config.planner_settings(config.cache.memory.0)
}

impl Learner {
    /// Loads what was learned before. Whatever of that is missing or damaged, it starts without.
    pub fn start(proxy: Arc<Proxy>, data_dir: &Path) -> std::io::Result<Arc<Self>> {
        let config = &proxy.setup.load_full().config;
        let mut planner = Planner::new(planner_settings(config));
        match files::read_state(&data_dir.join(STATE_FILE)) {
            Ok(state) => planner.restore(state),
            Err(error) if error.is_missing() => {}
            Err(error) => trainer::set_aside(&data_dir.join(STATE_FILE), &error),
        }
        let learner = Arc::new(Self {
            insights: Mutex::new(Insights::new(config, proxy.metrics.clone())),
            proxy,
            data_dir: data_dir.to_owned(),
            model: ArcSwapOption::empty(),
            must_forget: AtomicBool::new(false),
            mind: Mutex::new(PlannerState {
                planner,
                profiles: Profiles::default(),
            }),
            finished: SegQueue::new(),
            runtime: Handle::current(),
        });
        trainer::start(learner.clone())?;
        let running = learner.clone();
        std::thread::Builder::new()
            .name("learner".into())
            .spawn(move || running.run())?;
        Ok(learner)
    }

    /// Follows a reload. Clients that are now excluded are forgotten.
    pub fn reconfigure(&self, config: &Config, previous: &Config) {
        let is_excluded = |client| any_contains(&config.log.exclude, client);
        let PlannerState { planner, profiles } = &mut *self.mind.lock();
        planner.reconfigure(planner_settings(config));
        profiles
            .forget(is_excluded)
            .into_iter()
            .for_each(|client| planner.forget(client));
        self.insights.lock().forget(is_excluded);
        if config
            .log
            .exclude
            .iter()
            .any(|network| !previous.log.exclude.contains(network))
        {
            self.must_forget.store(true, Relaxed);
        }
    }

    pub(super) fn adopt(&self, model: Arc<Model>) {
        self.mind.lock().planner.set_model(&model);
        self.proxy
            .store
            .with_policies(|policy| policy.set_model(&model));
        self.model.store(Some(model));
        self.proxy.metrics.model_loads.inc();
    }

    /// Blocks while it writes what the predictors have learned.
    pub fn save(self: &Arc<Self>) {
        self.take_events();
        let state = self.mind.lock().planner.save();
        if let Err(error) = files::write(&self.data_dir.join(STATE_FILE), &state) {
            tracing::warn!("{error}");
        }
    }

    fn run(self: Arc<Self>) {
        let mut waited = Duration::ZERO;
        loop {
            let count = self.take_events();
            self.proxy.store.apply_hits();
            let wake_at = self.start_prefetches();
            std::thread::sleep(
                (PAUSE_PER_EVENT * count)
                    .min(LONGEST_PAUSE)
                    .saturating_sub(waited),
            );
            let began_waiting = Instant::now();
            let wait = wake_at.map_or(5000, |at| at.saturating_sub(clock::now()).clamp(1, 5000));
            self.proxy
                .learner
                .wait(Duration::from_millis(wait), || !self.finished.is_empty());
            waited = began_waiting.elapsed();
        }
    }

    fn take_events(self: &Arc<Self>) -> u32 {
        let (mind, insights) = (&mut *self.mind.lock(), &mut *self.insights.lock());
        let now = clock::now();
        while let Some((prefetch, outcome)) = self.finished.pop() {
            mind.planner.finished(&prefetch, outcome, now);
            insights.prefetch_ended(prefetch.id, outcome, now);
        }
        insights.expire(now);
        self.proxy
            .learner
            .take()
            .map(|event| self.hear(event, mind, insights))
            .count() as u32
    }

    fn hear(
        self: &Arc<Self>,
        event: Event,
        PlannerState { planner, profiles }: &mut PlannerState,
        insights: &mut Insights,
    ) {
        match event {
            Event::Started(request) => {
                profiles.note(&request);
                let (url, referrer) = (
                    printable(request.url.as_str()),
                    request.referrer.as_deref().map(printable),
                );
                let (client, destination, at) = (request.client, request.destination, request.at);
                insights.requested(Id::of(&url));
                planner.requested(&plan::Request {
                    client,
                    url: &url,
                    destination,
                    referrer: referrer.as_deref(),
                    at,
                });
            }
            Event::Ended(ended) => {
                insights.ended(&ended);
                if ended.was_started {
                    planner.answered(&answer(&ended, &printable(ended.url.as_str())));
                }
            }
            Event::Varied { url, fields } => profiles.note_varied(url, &fields),
            Event::Preloads {
                client,
                page,
                parts,
                at,
            } => {
                for (url, destination) in parts {
                    planner.suggest(
                        client,
                        page.as_str(),
                        &printable(url.as_str()),
                        destination,
                        at,
                    );
                }
            }
            Event::Tunnel { who, site, at } => {
                for next in planner.tunnel_opened(who.address, &site.endpoint(), at) {
                    self.warm_up(who, &next);
                }
            }
        }
    }

    fn warm_up(&self, who: Identity, endpoint: &str) {
        let proxy = self.proxy.clone();
        if let Some(site) = Url::from_parts("https", endpoint, "/") {
            self.runtime.spawn(ahead::warm_up(proxy, who, site));
        }
    }

    /// Returns when to look again.
    fn start_prefetches(self: &Arc<Self>) -> Option<Millis> {
        let (PlannerState { planner, profiles }, store, now) =
            (&mut *self.mind.lock(), &self.proxy.store, clock::now());
        let mut expectations = Vec::new();
        planner.drain_expectations(|url, weight| expectations.push((url, weight)));
        if !expectations.is_empty() {
            store.with_policies(|policy| {
                expectations
                    .iter()
                    .for_each(|&(url, weight)| policy.expect(url, weight))
            });
        }
        while let Some(prefetch) = planner.next(now, |url| store.is_fresh_or_coming(url, now)) {
            let request = profiles.request_for(prefetch.client, prefetch.id, prefetch.destination);
            let Some((who, fields)) = request.filter(|_| !self.proxy.is_stopping()) else {
                planner.finished(&prefetch, Outcome::Skipped, now);
                continue;
            };
            self.insights.lock().prefetch_began(prefetch.id, now);
            let learner = self.clone();
            self.runtime.spawn(async move {
                let outcome = ahead::prefetch(learner.proxy.clone(), &prefetch, who, fields).await;
                learner.finished.push((prefetch, outcome));
                learner.proxy.learner.wake();
            });
        }
        planner.wake_at()
    }

    pub(super) fn is_excluded(&self, client: IpAddr) -> bool {
        any_contains(&self.proxy.setup.load().config.log.exclude, client)
    }
}

fn answer<'a>(ended: &Ended, url: &'a str) -> plan::Answer<'a> {
    let known = ended.shareable.unwrap_or_default();
    // A 304 or 206 that was only passed on, or a refusal of our own, says nothing of the URL.
    let says_nothing = ended.shareable.is_none() && matches!(ended.status, 206 | 304)
        || ended.outcome == crate::telemetry::access_log::Outcome::Denied;
    plan::Answer {
        client: ended.client,
        url,
        destination: ended.destination,
        at: ended.at,
        status: if says_nothing { 0 } else { ended.status },
        is_shareable: ended.shareable.is_some(),
        size: known.size,
        sent_bytes: ended.bytes,
        origin_bytes: if ended.outcome.is_hit() {
            0
        } else {
            ended.bytes
        },
        lifetime: Some(known.lifetime_ms),
        age: known.age_ms,
        fetch_ms: known.fetch_ms,
    }
}
