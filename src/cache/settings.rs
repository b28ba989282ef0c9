//! The settings that a request keeps from its start to its end, whatever is reloaded meanwhile.

use std::time::Duration;

use http::header::{self, HeaderMap};

use super::status::StatusValues;
use crate::base::traffic::Millis;
use crate::config::Config;
use crate::semantics::rules::Rule;
use crate::semantics::url::Url;
use crate::semantics::{fields, presets, signature};
use crate::services::{Catalog, Definitions, with_built_in};
use crate::upstream;

pub struct Settings {
    pub upstream: upstream::Settings,
    pub status: StatusValues,
    /// The operator's own.
    pub rules: Vec<Rule>,
    /// The rules for package managers that the config has chosen.
    pub(super) presets: Vec<Rule>,
    /// These match what `cache.stale_presets` keeps for outages.
    pub(super) stale_presets: Vec<Rule>,
    pub services: Catalog,
    pub(super) max_heuristic_lifetime: Millis,
    pub(super) collapses: bool,
    pub(super) compresses: bool,

    pub(super) body_timeout: Duration,
}

impl Settings {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let cache = &config.cache;
        Ok(Self {
            upstream: upstream::Settings::new(config)?,
            status: StatusValues::new(config.server.name.as_deref().unwrap_or("forecache"))?,
            rules: config.rules.clone(),
            presets: presets::rules(&cache.strict_presets, &cache.long_lived_presets),
            stale_presets: presets::kept_for_outages(&cache.stale_presets),
            services: match cache.services {
                true => Catalog::new(&with_built_in(&config.services)),
                false => Catalog::new(&Definitions::new()),
            },
            max_heuristic_lifetime: cache.max_heuristic_lifetime.millis(),
            collapses: cache.collapse,
            compresses: cache.compress,
            body_timeout: config.limits.body_timeout.0,
        })
    }

    /// Whether a response sends its client to a URL that is signed for that client.
    pub(super) fn leads_to_signed(&self, url: &Url, location: &[u8]) -> bool {
        let location = String::from_utf8_lossy(location);
        match url.join(&location) {
            Some(target) => self.services.is_signed(&target),
            None => signature::is_signed(&location),
        }
    }
}

/// Rules can be limited to one program.
pub fn user_agent(request: &HeaderMap) -> &str {
    fields::text(request, &header::USER_AGENT).unwrap_or_default()
}
