//! `forecache health`

use std::time::Duration;

use http::Method;

use super::port::Remote;

const TIMEOUT: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub struct Health {
    #[command(flatten)]
    remote: Remote,
}

impl Health {
    pub fn run(self) -> anyhow::Result<()> {
        let port = self.remote.admin_port()?;
        port.call(Method::GET, "/healthz", String::new(), TIMEOUT)?;
        println!("ok");
        Ok(())
    }
}
