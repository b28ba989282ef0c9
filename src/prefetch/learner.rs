//! The thread that tells the planner of live requests, and starts the prefetches that it asks for.
//!
//! Every prefetch that the planner gives out is handed back to it exactly once.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::ahead;
use super::prefetcher::{Parts, PlannerState, Prefetcher};
use super::profiles::Likeness;
use super::settings::Settings;
use crate::acl::Principal;
use crate::base::clock;
use crate::base::traffic::{Id, Millis};
use crate::plan::{self, Outcome, Planner, Prefetch};
use crate::semantics::url::Url;
use crate::stats::Insights;
use crate::telemetry::access_log::{self, printable};
use crate::telemetry::diagnostics::next_id;
use crate::telemetry::events::{Ended, Event, Started};
use crate::telemetry::health::Health;
use crate::training::{Models, files};

/// The pause after a batch of events grows with the batch, so that a busy proxy wakes this thread
/// seldom, and an overloaded one spends a bounded share of its time on learning. The wait before
/// the batch counts towards it.
const PAUSE_PER_EVENT: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Without events the thread still wakes this often, to apply hits and expire prefetches.
const LONGEST_WAIT: Millis = 5000;

impl Prefetcher {
    pub fn start(
        settings: Settings,
        parts: Parts,
        models: Models,
        data_dir: &Path,
        health: &Health,
    ) -> io::Result<Arc<Self>> {
        let prefetcher = Arc::new(Self::new(settings, parts, data_dir));
        prefetcher.follow(models);
        let running = prefetcher.clone();
        health.spawn("learner", move || running.run())?;
        Ok(prefetcher)
    }

    /// Blocks while it writes what the predictors have learned.
    pub fn save(&self) {
        // What is still queued would otherwise be lost at a stop.
        self.take_events();
        let state = self.state.lock().planner.save();
        if let Err(error) = files::write(&self.state_file, &state) {
            tracing::warn!("{error}");
        }
    }

    fn run(self: Arc<Self>) {
        let mut waited = Duration::ZERO;
        loop {
            let count = self.take_events();
            self.parts.cache.store.apply_hits();
            let wake_at = self.start_prefetches();
            let pause = (PAUSE_PER_EVENT * count).min(LONGEST_PAUSE);
            std::thread::sleep(pause.saturating_sub(waited));

            let began_waiting = Instant::now();
            let until_due = wake_at.map_or(LONGEST_WAIT, |at| at.saturating_sub(clock::now()));
            let limit = Duration::from_millis(until_due.clamp(1, LONGEST_WAIT));
            self.parts.events.wait(limit, || !self.finished.is_empty());
            waited = began_waiting.elapsed();
        }
    }

    /// Gives their number.
    fn take_events(&self) -> u32 {
        let mut state = self.state.lock();
        let mut insights = self.parts.stats.insights.lock();
        let now = clock::now();
        while let Some((prefetch, outcome)) = self.finished.pop() {
            state.cancellers.remove(&prefetch.id);
            state.planner.finished(&prefetch, outcome, now);
            insights.prefetches.ended(prefetch.id, outcome, now);
        }
        insights.prefetches.expire(now);
        self.observe_link(&mut state, now);
        let mut count = 0;
        for event in self.parts.events.take() {
            self.hear(event, &mut state, &mut insights);
            count += 1;
        }
        count
    }

    fn observe_link(&self, state: &mut PlannerState, now: Millis) {
        let uplink = &self.parts.upstream.uplink;
        let estimate = uplink.estimate();
        let link = uplink.is_to_be_spared().then(|| plan::Link {
            known_rate: estimate.known_rate as u64,
            is_measured: estimate.rate.is_some(),
            rtt: (estimate.rtt.unwrap_or(0.0) * 1000.0) as Millis,
        });
        let total = uplink.awaited_bytes();
        let earlier = std::mem::replace(&mut state.awaited_bytes, total);
        state.planner.observe_link(link, total - earlier, now);
    }

    fn hear(&self, event: Event, state: &mut PlannerState, insights: &mut Insights) {
        let PlannerState {
            planner, profiles, ..
        } = state;
        match event {
            Event::Started(request) => {
                profiles.note(&request);
                tell_start(&request, planner);
            }
            Event::Ended(request) => {
                let url = printable(request.url.as_str());
                if let Some(saving) = insights.ended(&request, Id::of(&url)) {
                    planner.answered(&answer(&request, &url, saving));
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
                    let url = printable(url.as_str());
                    planner.suggest(client, page.as_str(), &url, destination, at);
                }
            }
            Event::Tunnel { client, site, at } => {
                for endpoint in planner.tunnel_opened(client.address, &site.endpoint(), at) {
                    self.spawn_warm_up(client, &endpoint);
                }
            }
        }
    }

    /// Gives the time at which to look again.
    fn start_prefetches(self: &Arc<Self>) -> Option<Millis> {
        let PlannerState {
            planner,
            profiles,
            cancellers,
            ..
        } = &mut *self.state.lock();
        let now = clock::now();
        self.pass_on_expectations(planner);
        while let Some(planned) = planner.next(now, |url| self.parts.cache.held(url, now)) {
            match profiles.likeness(&planned) {
                Some(likeness) if !self.is_stopping.load(Relaxed) => {
                    self.parts.stats.insights.lock().prefetches.began(
                        planned.id,
                        planned.size,
                        now,
                    );
                    let cancel = CancellationToken::new();
                    cancellers.insert(planned.id, cancel.clone());
                    self.spawn_prefetch(planned, likeness, cancel);
                }
                // The planner gets its slot back at once.
                _ => planner.finished(&planned, Outcome::Skipped, now),
            }
        }
        for url in planner.drain_cancelled() {
            cancellers.get(&url).inspect(|cancel| cancel.cancel());
        }
        planner.wake_at(now)
    }

    /// Tells the policies which objects will soon be wanted.
    fn pass_on_expectations(&self, planner: &mut Planner) {
        let mut expectations = Vec::new();
        planner.drain_expectations(|url, weight| expectations.push((url, weight)));
        if expectations.is_empty() {
            return;
        }
        self.parts.cache.store.with_policies(|policy| {
            for &(url, weight) in &expectations {
                policy.expect(url, weight);
            }
        });
    }

    fn spawn_prefetch(
        self: &Arc<Self>,
        planned: Prefetch,
        likeness: Likeness,
        cancel: CancellationToken,
    ) {
        let prefetcher = self.clone();
        let settings = self.settings.load_full();
        let fetching = async move {
            let Parts {
                cache, upstream, ..
            } = &prefetcher.parts;
            let outcome =
                ahead::prefetch(cache, upstream, &settings, &planned, likeness, &cancel).await;
            prefetcher.finished.push((planned, outcome));
            prefetcher.parts.events.wake();
        };
        let span = tracing::debug_span!("prefetch", id = next_id());
        self.runtime.spawn(fetching.instrument(span));
    }

    fn spawn_warm_up(&self, client: Principal, endpoint: &str) {
        let Some(site) = Url::from_parts("https", endpoint, "/") else {
            return;
        };
        let upstream = self.parts.upstream.clone();
        let settings = self.settings.load_full();
        self.runtime
            .spawn(async move { ahead::warm_up(&upstream, &settings, client, &site).await });
    }
}

/// URLs are given as the log has them, so that they match those of a model trained from it.
fn tell_start(request: &Started, planner: &mut Planner) {
    let url = printable(request.url.as_str());
    let referrer = request.referrer.as_deref().map(printable);
    planner.requested(&plan::Request {
        client: request.client.address,
        url: &url,
        destination: request.destination,
        referrer: referrer.as_deref(),
        at: request.at,
    });
}

fn answer<'a>(ended: &Ended, url: &'a str, saving: plan::Saving) -> plan::Answer<'a> {
    let known = ended.shareable.unwrap_or_default();
    // A 304 or 206 that was only passed on, or a refusal of our own, says nothing of the URL.
    let says_nothing = ended.shareable.is_none() && matches!(ended.status, 206 | 304)
        || ended.outcome == access_log::Outcome::Denied;
    plan::Answer {
        client: ended.client,
        url,
        destination: ended.destination,
        at: ended.at,
        status: if says_nothing { 0 } else { ended.status },
        is_shareable: ended.shareable.is_some_and(|known| !known.is_per_client),
        size: known.size,
        sent_bytes: ended.bytes,
        // The uplink has counted them as they came.
        origin_bytes: 0,
        lifetime: Some(known.lifetime_ms),
        age: known.age_ms,
        fetch_ms: known.fetch_ms,
        saving,
    }
}
