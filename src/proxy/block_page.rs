//! The operator's own page for a denied request.

use std::path::Path;

use anyhow::{Context, ensure};

use crate::base::html::escape;
use crate::config::read_text;

pub const PLACEHOLDERS: [&str; 6] = ["url", "host", "client", "user", "rule", "reason"];
const LARGEST: usize = 1 << 20;

pub struct BlockPage(String);

impl BlockPage {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let text = read_text(path).context("access.block_page")?;
        ensure!(
            text.len() <= LARGEST,
            "access.block_page: {} is larger than 1 MiB",
            path.display()
        );
        Ok(Self(text))
    }

    /// `values` are in the order of [`PLACEHOLDERS`]. They stay text, and are not searched for
    /// placeholders themselves.
    pub fn fill(&self, values: [&str; 6]) -> String {
        let mut pieces = self.0.split("{{");
        let mut page = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let known = piece.split_once("}}").and_then(|(name, rest)| {
                let index = PLACEHOLDERS
                    .iter()
                    .position(|known| *known == name.trim())?;
                Some(escape(values[index]) + rest)
            });
            page += &known.unwrap_or_else(|| ["{{", piece].concat());
        }
        page
    }
}
