//! `forecache train`: learns a model from logs, as the proxy does from its own, and writes it to a
//! file.

use std::path::{Path, PathBuf};

use anyhow::ensure;

use super::offline::{Progress, is_among, print, print_json, read_logs};
use crate::base::clock;
use crate::config::ConfigArgs;
use crate::telemetry::access_log::read::Template;
use crate::training::{self, Trained, files};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs in any order, plain or compressed; - is standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Their Squid logformat string, for a format that is not known by itself
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<Template>,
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
        self.check_out()?;
        let log = read_logs(&self.logs, self.log_format.as_ref(), &config)?;

        let progress = Progress::new("training", 100);
        let show_share = |share: f32| progress.reach((share * 100.0) as u64);
        let Trained { model, summary, .. } =
            training::train(log, &config.learn, None, clock::wall(), &show_share);
        drop(progress);

        files::write(&self.out, &model)?;
        if self.json {
            print_json(&summary)
        } else {
            print(&format!("{summary}\nwrote {}\n", self.out.display()))
        }
    }

    /// Training can take a while, so a mistake in `--out` is caught before it.
    fn check_out(&self) -> anyhow::Result<()> {
        ensure!(
            !is_among(&self.out, &self.logs),
            "--out would overwrite a log that is being read"
        );
        // A bare file name has an empty parent, which is the working folder.
        let folder = self.out.parent().unwrap_or(Path::new(""));
        ensure!(
            folder.as_os_str().is_empty() || folder.is_dir(),
            "cannot write {}: there is no folder {}",
            self.out.display(),
            folder.display()
        );
        Ok(())
    }
}
