//! `forecache check`

use crate::config::ConfigArgs;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: ConfigArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        self.settings.load()?;
        println!("the settings are valid");
        Ok(())
    }
}
