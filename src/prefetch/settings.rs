//! The settings by which prefetches are planned and admitted.

use std::net::IpAddr;
use std::sync::Arc;

use crate::acl::InterceptRules;
use crate::config::Config;
use crate::config::values::{Network, any_contains};
use crate::{cache, plan};

pub struct Settings {
    pub(super) planner: plan::Settings,
    pub(super) cache: Arc<cache::Settings>,
    pub(super) intercept: Arc<InterceptRules>,
    excluded: Vec<Network>,
}

impl Settings {
    pub fn new(
        config: &Config,
        cache: Arc<cache::Settings>,
        intercept: Arc<InterceptRules>,
    ) -> Self {
        Self {
            planner: config.planner_settings(config.cache.memory.0),
            cache,
            intercept,
            excluded: config.log.exclude.clone(),
        }
    }

    pub(super) fn is_excluded(&self, client: IpAddr) -> bool {
        any_contains(&self.excluded, client)
    }
}
