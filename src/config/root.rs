//! The whole config, and the settings that draw on several of its sections.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{learning, sections};
use crate::base::pattern::HostPattern;
use crate::semantics::rules::Rule;
use crate::services::{Definitions, with_built_in};
use crate::{plan, policy, predict};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: sections::Server,
    pub admin: sections::Admin,
    pub access: sections::Access,
    pub cache: sections::Cache,
    pub prefetch: learning::Prefetch,
    pub prefill: sections::Prefill,
    pub learn: learning::Learn,
    pub https: sections::Https,
    pub upstream: sections::Upstream,
    pub link: sections::Link,
    pub limits: sections::Limits,
    pub log: sections::Log,
    pub usage: sections::Usage,
    pub shared: sections::Shared,
    /// The `[[rules]]` tables, in the order of the file.
    pub rules: Vec<Rule>,
    /// The `[services.NAME]` tables, without those that are built in.
    pub services: Definitions,
}

impl Config {
    /// The setting, or else the system's usual place for a program's state.
    pub fn data_dir(&self) -> anyhow::Result<PathBuf> {
        let variable = |name| {
            std::env::var_os(name)
                .map(PathBuf::from)
                .filter(|path| path.is_absolute())
        };
        let below_home = if cfg!(target_os = "macos") {
            "Library/Application Support"
        } else {
            ".local/state"
        };
        let state =
            || variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(below_home)));
        (self.server.data_dir.clone())
            .or_else(|| Some(state()?.join("forecache")))
            .ok_or_else(|| {
                anyhow::anyhow!("there is no home directory to keep data in: pass --data-dir")
            })
    }

    /// `https.intercept`, with each service's name replaced by its hosts.
    pub fn intercepted_hosts(&self) -> Vec<HostPattern> {
        let services = with_built_in(&self.services);
        let items = self.https.intercept.iter();
        // A word that names nothing has failed the validation.
        items
            .flat_map(|item| item.patterns(&services).unwrap_or_default())
            .collect()
    }

    /// For a tier of `capacity` bytes.
    pub fn policy_settings(&self, capacity: u64) -> policy::Settings {
        policy::Settings {
            kind: self.cache.policy,
            objective: self.cache.objective,
            capacity,
            prefetching: self.prefetch.predictor != predict::Kind::None,
            promote_after: self.cache.promote_after,
        }
    }

    /// For a cache of `cache_bytes`.
    pub fn planner_settings(&self, cache_bytes: u64) -> plan::Settings {
        let prefetch = &self.prefetch;
        plan::Settings {
            predictor: prefetch.predictor,
            policy: self.cache.policy,
            cache_bytes,
            budget: prefetch.budget,
            allowance: prefetch.allowance.0,
            extra_traffic: prefetch.extra_traffic,
            concurrency: prefetch.concurrency,
            idle: prefetch.idle.millis(),
            quiet_rate: prefetch.quiet_rate.0,
            back_off: prefetch.back_off.millis(),
            never_words: prefetch.never_words.clone(),
            media_segments: prefetch.media_segments,
            cut_off: self.learn.confidence as f32,
        }
    }
}
