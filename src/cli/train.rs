//! `forecache train`

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};

use super::offline::{Progress, is_among, print, read_logs};
use crate::base::clock;
use crate::config::ConfigArgs;
use crate::training::{self, Trained, files};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs in any order, plain or compressed; - is standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Where to write the model
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: ConfigArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.settings.load()?;
        ensure!(
            !is_among(&self.out, &self.logs),
            "--out would overwrite a log that is being read"
        );
        if let Some(folder) = self
            .out
            .parent()
            .filter(|folder| *folder != Path::new("") && !folder.is_dir())
        {
            bail!(
                "cannot write {}: there is no folder {}",
                self.out.display(),
                folder.display()
            );
        }
        let log = read_logs(&self.logs, &config)?;
        let Trained { model, summary, .. } = {
            let progress = Progress::new("training", 100);
            training::train(log, &config.learn, None, clock::now(), &|share| {
                progress.reach((share * 100.0) as u64)
            })
        };
        files::write(&self.out, &model)?;
        print(&match self.json {
            true => serde_json::to_string_pretty(&summary)? + "\n",
            false => format!("{summary}\nwrote {}\n", self.out.display()),
        })
    }
}
