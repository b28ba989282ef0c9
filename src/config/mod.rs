//! Every setting, its default, and the checks that span several of them.

pub mod learning;
mod load;
pub mod sections;
pub mod values;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use self::load::{ConfigArgs, read_text};
use crate::base::units::Size;
use crate::semantics::rules::Rule;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: sections::Server,
    pub admin: sections::Admin,
    pub access: sections::Access,
    pub cache: sections::Cache,
    pub prefetch: learning::Prefetch,
    pub learn: learning::Learn,
    pub https: sections::Https,
    pub upstream: sections::Upstream,
    pub limits: sections::Limits,
    pub log: sections::Log,
    pub shared: sections::Shared,
    pub rules: Vec<Rule>,
}

/// A setting whose value has the right type and still cannot be used.
#[derive(Debug)]
pub struct Invalid {
    pub key: String,
    pub problem: String,
}

/// Fails with `problem` unless `holds`.
pub fn require(holds: bool, key: &str, problem: &str) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid {
            key: key.to_owned(),
            problem: problem.to_owned(),
        })
    }
}

impl Config {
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

    /// This config as it can take effect in a process that runs with `running`, and the keys that must wait.
    pub fn after(mut self, running: &Self) -> anyhow::Result<(Self, Vec<&'static str>)> {
        let mut ignored = Vec::new();
        macro_rules! fixed_at_start {
            ($($($key:ident).+),+) => {$(
                if self.$($key).+ != running.$($key).+ {
                    self.$($key).+ = running.$($key).+.clone();
                    ignored.push(stringify!($($key).+));
                }
            )+};
        }
        fixed_at_start!(server.listen, server.data_dir, admin.listen, shared);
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
        Ok((self, ignored))
    }

    fn validate(&self) -> Result<(), Invalid> {
        let Self {
            server,
            admin,
            access,
            cache,
            https,
            upstream,
            limits,
            log,
            ..
        } = self;
        // Even a listener on loopback serves the internet, behind a load balancer or a port mapping.
        require(
            !access.admits_the_internet()
                || access.password_file.is_some()
                || access.open_to_everyone,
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
            (256..=65_000).contains(&limits.url.0),
            "limits.url",
            "must be from 256 to 65000 bytes",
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
        for (index, rule) in self.rules.iter().enumerate() {
            rule.check().map_err(|problem| Invalid {
                key: format!("rules[{index}]"),
                problem: problem.to_owned(),
            })?;
        }
        learning::validate(self)
    }
}
