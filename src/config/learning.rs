//! The `[prefetch]` and `[learn]` sections.

use serde::{Deserialize, Serialize};

use super::values::Network;
use super::{Config, Invalid, require};
use crate::base::units::{Size, Span};
use crate::learn::{self, Thresholds};
use crate::plan;
use crate::policy;
use crate::predict;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prefetch {
    pub predictor: predict::Kind,
    pub budget: f64,
    pub allowance: Size,
    pub concurrency: usize,
    pub idle: Span,
    pub quiet_rate: Size,
    pub back_off: Span,
    pub never_words: Vec<String>,
    pub media_segments: bool,
}

impl Default for Prefetch {
    fn default() -> Self {
        let words = [
            "logout",
            "logoff",
            "signout",
            "signoff",
            "delete",
            "remove",
            "unsubscribe",
            "checkout",
        ];
        Self {
            predictor: predict::Kind::default(),
            budget: 0.25,
            allowance: Size::mib(8),
            concurrency: 64,
            idle: Span(std::time::Duration::from_millis(200)),
            quiet_rate: Size::mib(4),
            back_off: Span::seconds(600),
            never_words: words.map(String::from).into(),
            media_segments: true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Learn {
    /// How often the proxy retrains from its own log. Zero turns that off.
    pub interval: Span,
    /// How many of the newest lines of its log the proxy retrains from.
    pub lines: u64,
    pub support: u32,
    pub confidence: f64,
    pub page_share: f64,
    pub groups: std::collections::BTreeMap<String, Vec<Network>>,
}

impl Default for Learn {
    fn default() -> Self {
        Self {
            interval: Span::hours(1),
            lines: 200_000,
            support: 2,
            confidence: 0.3,
            page_share: 0.1,
            groups: Default::default(),
        }
    }
}

impl Learn {
    pub fn settings(&self) -> learn::Settings {
        let networks = |members: &[Network]| members.iter().map(|member| member.0).collect();
        learn::Settings {
            thresholds: Thresholds {
                support: self.support,
                confidence: self.confidence as f32,
            },
            page_share: self.page_share as f32,
            groups: self
                .groups
                .iter()
                .map(|(name, members)| (name.clone(), networks(members)))
                .collect(),
        }
    }
}

impl Config {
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

pub(super) fn validate(config: &Config) -> Result<(), Invalid> {
    let Config {
        cache,
        prefetch,
        learn,
        ..
    } = config;
    let is_word = |word: &String| word.bytes().any(|byte| byte.is_ascii_alphanumeric());
    require(
        cache.promote_after > 0,
        "cache.promote_after",
        "must be more than zero",
    )?;
    require(
        (0.0..=10.0).contains(&prefetch.budget),
        "prefetch.budget",
        "must be from 0 to 10",
    )?;
    require(
        (1..=1024).contains(&prefetch.concurrency),
        "prefetch.concurrency",
        "must be from 1 to 1024",
    )?;
    require(
        prefetch.quiet_rate.0 > 0,
        "prefetch.quiet_rate",
        "must be more than zero",
    )?;
    require(
        prefetch.never_words.iter().all(is_word),
        "prefetch.never_words",
        "each needs a letter or a digit",
    )?;
    require(learn.lines > 0, "learn.lines", "must be more than zero")?;
    require(learn.support > 0, "learn.support", "must be more than zero")?;
    require(
        (0.0..=1.0).contains(&learn.confidence),
        "learn.confidence",
        "must be from 0 to 1",
    )?;
    require(
        (0.0..=1.0).contains(&learn.page_share),
        "learn.page_share",
        "must be from 0 to 1",
    )?;
    let is_name = |name: &String| !name.is_empty() && name.parse::<std::net::IpAddr>().is_err();
    require(
        learn.groups.keys().all(is_name),
        "learn.groups",
        "a group needs a name that is not an address",
    )
}
