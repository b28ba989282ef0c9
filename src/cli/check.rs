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
        let settings = Settings::new(&self.settings.load()?, None)?;
        settings
            .list_summaries
            .iter()
            .for_each(|summary| println!("{summary}"));
        println!("the settings are valid");
        Ok(())
    }
}
