//! In `prefill.hours`, fetches the config's items and then the site's habits, within one budget.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use http::HeaderMap;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::Instrument;

use super::habits::{Habit, Tag, habits};
use super::job::{Job, OverBudget, Progress};
use super::state::{Prefiller, Settings};
use crate::acl::Principal;
use crate::base::clock::LocalTime;
use crate::base::units::counted;
use crate::base::{clock, heap, panics};
use crate::config::values::any_contains;
use crate::semantics::url::Url;
use crate::services::{Item, Platforms, Reference, Wanted, apt};
use crate::telemetry::access_log;
use crate::telemetry::diagnostics::{Redacted, next_id};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The link may be down for a part of the night.
const RETRY_AFTER: Duration = Duration::from_secs(900);
const MAX_ROUNDS: usize = 4;
const LARGEST_IN_RELEASE: usize = 4 << 20;

struct Task {
    wanted: Wanted,
    /// `None` for one of the config's.
    habit_of: Option<Principal>,
}

impl Prefiller {
    /// For as long as the process runs.
    pub async fn keep_schedule(self: Arc<Self>, data_dir: PathBuf) {
        let mut done = None;
        loop {
            sleep(LOOK_EVERY).await;
            let Some(day) = self.current_day().filter(|&day| done != Some(day)) else {
                continue;
            };
            done = Some(day);
            let progress = Progress::default();
            let hours_end = async {
                while self.current_day() == Some(day) {
                    sleep(LOOK_EVERY).await;
                }
            };
            let span = tracing::debug_span!(parent: None, "prefill", id = next_id());
            tokio::select! {
                () = hours_end => tracing::info!("prefill.hours are over, so the prefill stops"),
                _ = panics::catch(self.run_night(&data_dir, &progress).instrument(span)) => {}
            }
            let fetched = ByteSize(progress.fetched.load(Relaxed));
            tracing::info!("the scheduled prefill has fetched {fetched}");
        }
    }

    /// `None` outside the hours.
    fn current_day(&self) -> Option<i64> {
        let hours = self.settings.load().prefill.hours?;
        hours.day_at(LocalTime::now().0)
    }

    async fn run_night(&self, data_dir: &Path, progress: &Progress) {
        let mut tasks = self.tasks(data_dir).await;
        tracing::info!(
            "the scheduled prefill begins, with {}",
            counted(tasks.len(), "item")
        );
        for round in 0..MAX_ROUNDS {
            if round > 0 && !tasks.is_empty() {
                sleep(RETRY_AFTER).await;
            }
            for task in std::mem::take(&mut tasks) {
                let Err(error) = self.run_task(&task, progress).await else {
                    continue;
                };
                let text = task.wanted.to_string();
                let name = text.split(' ').next().unwrap_or_default();
                tracing::warn!("cannot prefill {}: {error:#}", Redacted(name));
                if !error.is::<OverBudget>() {
                    tasks.push(task);
                }
            }
        }
        let settings = self.settings.load_full();
        let whole_night = Job {
            prefiller: self,
            settings: &settings,
            client: settings.operator(),
            progress,
            budget: 0,
        };
        if let Err(error) = whole_night.check_still_held().await {
            tracing::warn!("of the scheduled prefill: {error}");
        }
    }

    async fn run_task(&self, task: &Task, progress: &Progress) -> anyhow::Result<()> {
        // The rules may have been reloaded since the last.
        let settings = self.settings.load_full();
        let job = Job {
            prefiller: self,
            settings: &settings,
            client: task.habit_of.unwrap_or_else(|| settings.operator()),
            progress,
            budget: settings.prefill.budget.0,
        };
        job.check_budget(1)?;
        if let Some(client) = task.habit_of {
            settings
                .cache
                .upstream
                .access
                .check_client(client.address)?;
        }
        match &task.wanted.item {
            Item::Url(url) if task.habit_of.is_some() => job.refresh_index(url).await,
            _ => job.fetch(&task.wanted).await,
        }
    }

    async fn tasks(&self, data_dir: &Path) -> Vec<Task> {
        let settings = self.settings.load_full();
        let items = settings.prefill.items.iter().cloned();
        let mut tasks: Vec<_> = items
            .map(|wanted| Task {
                wanted,
                habit_of: None,
            })
            .collect();
        if settings.prefill.learn {
            let habits = self
                .habits(settings, data_dir)
                .await
                .unwrap_or_else(|error| {
                    tracing::warn!("the prefill learns nothing from the log: {error:#}");
                    Vec::new()
                });
            tasks.extend(habits.into_iter().map(|Habit { wanted, client }| Task {
                wanted,
                // A log cannot show that a client was on this machine.
                habit_of: Some(Principal {
                    address: client,
                    is_trusted: false,
                    user: None,
                }),
            }));
        }
        tasks
    }

    async fn habits(&self, settings: Arc<Settings>, data_dir: &Path) -> anyhow::Result<Vec<Habit>> {
        let images = self.cache.inventory(&settings.cache.services).await.images;
        let tags: Vec<_> = (images.into_iter())
            .filter(|stored| {
                stored.is_public && matches!(stored.image.reference, Some(Reference::Tag(_)))
            })
            .map(|stored| Tag {
                image: stored.image,
                manifests: stored.manifests,
                platforms: stored.platforms.into_iter().map(Platforms::One).collect(),
            })
            .collect();
        let data_dir = data_dir.to_owned();
        let reading = spawn_blocking(move || {
            let is_excluded = |client| any_contains(&settings.excluded, client);
            let log = access_log::read::read_newest(
                &access_log::files(&data_dir),
                settings.lines,
                &is_excluded,
            );
            let found = log.map(|log| habits(&log.trace, &tags, clock::wall()));
            heap::release();
            found
        });
        Ok(reading.await??)
    }
}

impl Job<'_> {
    /// apt asks for the lists that an `InRelease` names by their hashes, so those that were held
    /// are fetched under their new names too.
    async fn refresh_index(&self, url: &Url) -> anyhow::Result<()> {
        let cache = &self.prefiller.cache;
        let request = self.request(url, HeaderMap::new());
        // The clients' copy may be chosen by fields that we do not send, and ours would be unused.
        if cache.holding(&request).await.is_none() {
            return Ok(());
        }
        if !url.as_str().ends_with("/InRelease") {
            return self.fetch_url(url).await;
        }
        let read = async || {
            let body = cache.stored_body(&request, LARGEST_IN_RELEASE).await;
            String::from_utf8_lossy(&body.unwrap_or_default()).into_owned()
        };
        let old = read().await;
        self.fetch_url(url).await?;
        let new = read().await;
        let new_paths = apt::paths_by_hash(&new);
        for (name, old_path) in apt::paths_by_hash(&old) {
            if let Some(new_path) = new_paths
                .get(name)
                .filter(|&new_path| *new_path != old_path)
                && let Some((old_url, new_url)) = url.join(&old_path).zip(url.join(new_path))
                && self
                    .bytes_held(&self.request(&old_url, HeaderMap::new()))
                    .await
                    > 0
            {
                self.fetch_url(&new_url)
                    .await
                    .with_context(|| format!("{name:?}"))?;
            }
        }
        Ok(())
    }
}
