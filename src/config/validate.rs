//! The checks that a setting's type cannot make, and what a reload may change.

use super::root::Config;
use crate::base::units::Size;
use crate::services::with_built_in;

/// A setting whose value has the right type and still cannot be used.
#[derive(Debug)]
pub struct Invalid {
    pub key: String,
    pub problem: String,
}

/// A config as it can take effect in a running process.
pub struct Reloaded {
    pub config: Config,
    /// The keys that were changed, and keep their old values until a restart.
    pub deferred: Vec<&'static str>,
}

/// Fails with `problem` unless `holds`.
fn require(holds: bool, key: &str, problem: &str) -> Result<(), Invalid> {
    if holds {
        return Ok(());
    }
    Err(Invalid {
        key: key.to_owned(),
        problem: problem.to_owned(),
    })
}

impl Config {
    /// This config as a reload of `running`: what only a start can change keeps its old value.
    pub fn after(mut self, running: &Self) -> anyhow::Result<Reloaded> {
        let mut deferred = Vec::new();
        macro_rules! fixed_at_start {
            ($($($key:ident).+),+) => {$(
                if self.$($key).+ != running.$($key).+ {
                    self.$($key).+ = running.$($key).+.clone();
                    deferred.push(stringify!($($key).+));
                }
            )+};
        }
        fixed_at_start!(server.listen, server.transparent, server.data_dir);
        fixed_at_start!(admin.listen, shared);
        fixed_at_start!(
            cache.memory,
            cache.disk,
            cache.disk_objects,
            cache.disk_reserve
        );
        fixed_at_start!(
            cache.policy,
            cache.objective,
            cache.prefer,
            cache.promote_after
        );
        // The listeners stay where they are, so the token must still suit them.
        self.validate()
            .map_err(|Invalid { key, problem }| anyhow::anyhow!("{key}: {problem}"))?;
        Ok(Reloaded {
            config: self,
            deferred,
        })
    }

    pub(super) fn validate(&self) -> Result<(), Invalid> {
        self.validate_access()?;
        self.validate_limits()?;
        for (index, rule) in self.rules.iter().enumerate() {
            rule.check().map_err(|problem| Invalid {
                key: format!("rules[{index}]"),
                problem: problem.to_owned(),
            })?;
        }
        self.validate_services()?;
        self.validate_learning()
    }

    fn validate_services(&self) -> Result<(), Invalid> {
        let services = with_built_in(&self.services);
        for (name, service) in &services {
            service.check().map_err(|problem| Invalid {
                key: format!("services.{name}"),
                problem: problem.to_owned(),
            })?;
        }
        for (index, item) in self.https.intercept.iter().enumerate() {
            item.patterns(&services).map_err(|problem| Invalid {
                key: format!("https.intercept[{index}]"),
                problem,
            })?;
        }
        require(
            self.prefill.items.is_empty() || self.prefill.hours.is_some(),
            "prefill.items",
            "needs prefill.hours, in which they are fetched",
        )
    }

    fn validate_access(&self) -> Result<(), Invalid> {
        let Self {
            server,
            admin,
            access,
            https,
            ..
        } = self;
        for (index, rule) in access.rules.iter().enumerate() {
            let checked = rule.check(&access.groups, access.password_file.is_some());
            checked.map_err(|problem| Invalid {
                key: format!("access.rules[{index}]"),
                problem,
            })?;
        }
        // Even a listener on loopback serves the internet, behind a load balancer or a port
        // mapping.
        require(
            !access.is_open_to_the_internet() || access.open_to_everyone,
            "access.allow",
            "this would serve the whole internet without a password; narrow it, set access.password_file, \
             or set access.open_to_everyone = true",
        )?;
        require(
            admin.listen.ip().is_loopback() || admin.token.is_some(),
            "admin.listen",
            "off loopback the admin port needs admin.token",
        )?;
        require(
            admin.token.as_ref().is_none_or(|token| {
                token.len() >= 8 && token.bytes().all(|b| b.is_ascii_graphic())
            }),
            "admin.token",
            "must be at least 8 printable characters, without spaces",
        )?;
        // It goes into Via and Cache-Status as a token.
        require(
            server.name.as_ref().is_none_or(|name| {
                name.starts_with(|first: char| first.is_ascii_alphabetic())
                    && name
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
            }),
            "server.name",
            "must start with a letter and hold only letters, digits, '-', '.' and '_'",
        )?;
        require(
            https.ca_cert.is_none() || https.ca_key.is_some(),
            "https.ca_cert",
            "needs https.ca_key as well",
        )?;
        require(
            https.ca_key.is_none() || https.ca_cert.is_some(),
            "https.ca_key",
            "needs https.ca_cert as well",
        )?;
        Ok(())
    }

    fn validate_limits(&self) -> Result<(), Invalid> {
        let Self {
            cache,
            upstream,
            limits,
            log,
            ..
        } = self;
        require(
            (Size::kib(8)..=Size::mib(1)).contains(&limits.head),
            "limits.head",
            "must be from 8KiB to 1MiB",
        )?;
        require(
            (8..=4096).contains(&limits.fields),
            "limits.fields",
            "must be from 8 to 4096",
        )?;
        require(
            // `http::Uri` holds less than 64 KiB.
            (256..=65_000).contains(&limits.url.0),
            "limits.url",
            "must be from 256 to 65000 bytes",
        )?;
        require(
            self.usage.size >= Size::mib(1),
            "usage.size",
            "must be at least 1MiB",
        )?;
        require(log.keep <= 1000, "log.keep", "must be at most 1000")?;
        for (key, amount) in [
            ("cache.disk_objects", cache.disk_objects as u64),
            (
                "upstream.connect_timeout",
                upstream.connect_timeout.millis(),
            ),
            (
                "upstream.response_timeout",
                upstream.response_timeout.millis(),
            ),
            ("limits.connections", limits.connections as u64),
            (
                "limits.connections_per_client",
                limits.connections_per_client as u64,
            ),
            ("limits.head_timeout", limits.head_timeout.millis()),
            ("limits.idle_timeout", limits.idle_timeout.millis()),
            ("limits.body_timeout", limits.body_timeout.millis()),
            ("limits.tunnel_timeout", limits.tunnel_timeout.millis()),
            ("log.rotate_size", log.rotate_size.0),
        ] {
            require(amount > 0, key, "must be more than zero")?;
        }
        Ok(())
    }

    fn validate_learning(&self) -> Result<(), Invalid> {
        let Self {
            cache,
            prefetch,
            learn,
            ..
        } = self;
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
            (0.0..=10.0).contains(&prefetch.extra_traffic),
            "prefetch.extra_traffic",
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
        // The model keeps groups and clients under one kind of name.
        let is_name = |name: &String| !name.is_empty() && name.parse::<std::net::IpAddr>().is_err();
        require(
            learn.groups.keys().all(is_name),
            "learn.groups",
            "a group needs a name that is not an address",
        )
    }
}
