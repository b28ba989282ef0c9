//! How many lines were read, and why some were left out.
//!
//! In the end each line is either used or skipped for one reason. The names here are those of
//! `train --json`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::traffic::Traffic;
use crate::base::units::counted;

const MOST_EXAMPLES: usize = 3;

/// Why a line was left out. The reasons are reported in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    Malformed,
    Blank,
    Tunnel,
    Method,
    Status,
    Scheme,
    UnknownSize,
    Prefetch,
    ExcludedClient,
}

impl Skip {
    fn describe(self) -> &'static str {
        match self {
            Self::Malformed => "not understood",
            Self::Blank => "blank or a comment",
            Self::Tunnel => "a tunnel",
            Self::Method => "not a GET",
            Self::Status => "not answered with 200, 206 or 304",
            Self::Scheme => "not an HTTP URL",
            Self::UnknownSize => "the object's size is not known yet",
            Self::Prefetch => "a prefetch",
            Self::ExcludedClient => "an excluded client",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Skipped {
    pub count: u64,
    /// The first few, as `file:line`.
    pub first: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Tally {
    pub lines: u64,
    pub used: u64,
    /// These are also among the skipped.
    pub malformed: u64,
    pub skipped: BTreeMap<Skip, Skipped>,
    /// Files that could be read only in part.
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub traffic: Traffic,
}

impl Tally {
    pub fn has_excluded(&self) -> bool {
        self.skipped.contains_key(&Skip::ExcludedClient)
    }

    pub(super) fn accounts_for_every_line(&self) -> bool {
        let skipped: u64 = self.skipped.values().map(|skipped| skipped.count).sum();
        self.used + skipped == self.lines
    }

    pub(super) fn skip(&mut self, reason: Skip, file: &str, line: u64) {
        self.malformed += u64::from(reason == Skip::Malformed);
        let skipped = self.skipped.entry(reason).or_default();
        skipped.count += 1;
        if skipped.first.len() < MOST_EXAMPLES {
            skipped.first.push(format!("{file}:{line}"));
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = counted(self.lines, "line");
        write!(out, "{lines} read, {} used", self.used)?;
        for (reason, Skipped { count, first }) in &self.skipped {
            let reason = reason.describe();
            write!(out, "\n  {count} skipped, {reason}: {}", first.join(", "))?;
            if *count > first.len() as u64 {
                write!(out, ", ...")?;
            }
        }
        for warning in &self.warnings {
            write!(out, "\n  warning: {warning}")?;
        }
        Ok(())
    }
}
