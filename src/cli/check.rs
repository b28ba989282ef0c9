//! `forecache check`

use crate::config::ConfigArgs;
use crate::proxy::Setup;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: ConfigArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        Setup::new(self.settings.load()?, None)?;
        println!("the settings are valid");
        Ok(())
    }
}
