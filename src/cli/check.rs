//! `forecache check`: reads all that `serve` would, and writes nothing.

use super::wiring::Settings;
use crate::config::ConfigArgs;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: ConfigArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        Settings::new(&self.settings.load()?, None)?;
        println!("the settings are valid");
        Ok(())
    }
}
