//! Where the server is, and what things are called in it.

use std::time::Duration;

use redis::{ConnectionInfo, IntoConnectionInfo};

use crate::config::sections;
use crate::store::record;

/// A field beside an object's variants: the server's time, in milliseconds, before which the hash
/// held none of them. Nodes that do not know it take it for a damaged variant, and pass it by.
pub(super) const SINCE: &str = "since";

#[derive(Clone)]
pub struct Settings {
    pub(super) server: ConnectionInfo,
    pub(super) timeout: Duration,
    prefix: String,
}

impl Settings {
    /// `None` where there is no shared tier.
    pub fn new(section: &sections::Shared) -> anyhow::Result<Option<Self>> {
        let Some(url) = &section.url else {
            return Ok(None);
        };
        let server = url.as_str().into_connection_info().map_err(|error| {
            anyhow::anyhow!("shared.url: write it like redis://host:6379 ({error})")
        })?;
        Ok(Some(Self {
            server,
            timeout: section.timeout.0,
            prefix: section.prefix.clone(),
        }))
    }

    pub(super) fn object_name(&self, key: &str) -> String {
        format!("{}:{}:{key}", self.prefix, record::FORMAT)
    }

    pub(super) fn journal_name(&self) -> String {
        format!("{}:purges", self.prefix)
    }

    /// Never created, so a command that is tried on it changes nothing.
    pub(super) fn unused_name(&self) -> String {
        format!("{}:unused", self.prefix)
    }
}
