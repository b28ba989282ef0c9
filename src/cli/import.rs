//! `forecache import`

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::offline::print;
use crate::base::private_file;
use crate::base::traffic::Id;
use crate::base::units::counted;
use crate::config::check_text;
use crate::import::{self, Draft, Gravity};

const CHECKSUM: &str = "\n# Another import replaces this file only while it has the checksum ";

#[derive(clap::Args)]
pub struct Args {
    /// Squid's config. Its includes are followed
    #[arg(value_name = "SQUID_CONF")]
    squid_conf: PathBuf,
    /// Where to write ours
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let out = self.out.display();
        ensure!(
            is_ours_to_write(&self.out),
            "{out} was not made by an import, or has been edited since; name another file or remove it"
        );
        let mut draft = import::import(&self.squid_conf)?;
        let checked = check(&mut draft, &self.out);
        private_file::write(&self.out, with_checksum(&draft.to_string()).as_bytes())
            .with_context(|| format!("cannot write {out}"))?;

        let mut report = String::new();
        for losses in draft
            .losses
            .chunk_by(|one, other| one.gravity == other.gravity)
        {
            report += &format!("{}:\n", losses[0].gravity.heading());
            report.extend(losses.iter().map(|loss| format!("  {loss}\n")));
        }
        print(&format!("{report}wrote {out}\n"))?;
        checked.context("it needs mending by hand")?;
        let closed = draft
            .losses
            .iter()
            .filter(|loss| loss.gravity == Gravity::Access)
            .count();
        ensure!(
            closed == 0,
            "{} could not be carried over, so {out} denies more than Squid did",
            counted(closed, "access rule")
        );
        Ok(())
    }
}

/// Neither a slip in `--out` nor a second import may cost what somebody has written.
fn is_ours_to_write(path: &Path) -> bool {
    let Ok(bytes) = std::fs::read(path) else {
        return true;
    };
    let text = String::from_utf8_lossy(&bytes);
    let is_as_imported = |(imported, _)| with_checksum(imported) == text;
    text.is_empty() || text.rsplit_once(CHECKSUM).is_some_and(is_as_imported)
}

fn with_checksum(text: &str) -> String {
    format!("{text}{CHECKSUM}{:016x}\n", Id::of(text).0)
}

fn check(draft: &mut Draft, name: &Path) -> anyhow::Result<()> {
    let checked = check_text(name, &draft.to_string());
    if checked.is_err_and(|error| error.to_string().contains("open_to_everyone")) {
        eprintln!(
            "warning: these rules serve anyone on the internet who can reach the port, as they did in Squid"
        );
        draft.set(
            "access.open_to_everyone",
            true,
            "These rules serve anyone who can reach the port.",
        );
    }
    check_text(name, &draft.to_string()).map(drop)
}
