//! `forecache purge`

use std::time::Duration;

use anyhow::Context;
use http::Method;
use serde_json::json;

use super::port::Remote;
use crate::base::units::counted;

/// A purge may have a whole disk cache to go through.
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct Purge {
    /// Remove this URL, with all its variants
    #[arg(group = "what")]
    url: Option<String>,
    /// Remove every URL that starts with this
    #[arg(long, group = "what", value_name = "P")]
    prefix: Option<String>,
    /// Remove what only this image, model or release uses. Without a tag, all of a repository's
    #[arg(long, group = "what", value_name = "NAME")]
    image: Option<String>,
    /// Remove everything
    #[arg(long, group = "what")]
    all: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Purge {
    pub fn run(self) -> anyhow::Result<()> {
        let body = match self.image {
            Some(image) => json!({ "image": image }),
            None => json!({ "url": self.url, "prefix": self.prefix, "all": self.all }),
        };
        let port = self.remote.admin_port()?;
        let reply = port.call(Method::POST, "/api/purge", body.to_string(), TIMEOUT)?;
        let count = reply["purged"]
            .as_u64()
            .context("that is not forecache's admin port")?;
        println!("purged {}", counted(count, "object"));
        Ok(())
    }
}
