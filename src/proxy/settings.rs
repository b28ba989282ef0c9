//! The settings by which requests are admitted and reported. A reload replaces them whole.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::auto_config::AutoConfig;
use super::block_page::BlockPage;
use crate::acl::{AccessRules, InterceptRules, Passwords};
use crate::base::units::Span;
use crate::cache;
use crate::config::Config;
use crate::config::sections::{AskPassword, LogOutput};
use crate::config::values::{Network, any_contains};
use crate::telemetry::record::Audience;

pub struct Settings {
    pub(super) cache: Arc<cache::Settings>,
    pub(super) access: Arc<AccessRules>,
    pub(super) ask_password: AskPassword,
    pub(super) block_page: Option<BlockPage>,
    pub(super) auto_config: AutoConfig,
    pub(super) passwords: Option<Passwords>,
    pub(super) intercept: Arc<InterceptRules>,
    /// What `/ca.pem` gives.
    pub(super) ca_pem: Option<String>,
    pub(super) longest_url: u64,
    pub(super) adds_forwarded_for: bool,
    /// How long a request's body may pause.
    pub upload_timeout: Duration,
    pub(super) tunnel_timeout: Duration,
    /// How long a client that has refused our certificate is tunnelled to that host.
    pub(super) tunnel_after_refusal: Span,
    /// `log.exclude`
    excluded: Vec<Network>,
    /// For every client that is not excluded.
    audience: Audience,
}

impl Settings {
    /// Reads `access.password_file` and `access.block_page`.
    pub fn new(
        config: &Config,
        cache: Arc<cache::Settings>,
        intercept: Arc<InterceptRules>,
        ca_pem: Option<String>,
    ) -> anyhow::Result<Self> {
        let password_file = config.access.password_file.as_deref();
        Ok(Self {
            access: cache.upstream.access.clone(),
            cache,
            ask_password: config.access.ask_password,
            block_page: config
                .access
                .block_page
                .as_deref()
                .map(BlockPage::read)
                .transpose()?,
            auto_config: AutoConfig::new(config),
            passwords: password_file.map(Passwords::read).transpose()?,
            intercept,
            ca_pem,
            longest_url: config.limits.url.0,
            adds_forwarded_for: config.upstream.forwarded_for,
            upload_timeout: config.limits.body_timeout.0,
            tunnel_timeout: config.limits.tunnel_timeout.0,
            tunnel_after_refusal: config.https.tunnel_after_refusal,
            excluded: config.log.exclude.clone(),
            audience: match config.log.output {
                LogOutput::None => Audience::Learner,
                _ => Audience::LearnerAndLog(config.log.format),
            },
        })
    }

    pub(super) fn audience(&self, client: IpAddr) -> Audience {
        if any_contains(&self.excluded, client) {
            Audience::Nobody
        } else {
            self.audience
        }
    }
}
