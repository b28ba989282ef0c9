//! Shows that a long task goes on: by a bar on standard error, or a line every few seconds where
//! that is no terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const SECONDS_A_LINE: u64 = 2;

/// Any thread may advance it. Drop it before printing a result, as that clears the bar.
pub struct Progress {
    bar: ProgressBar,
    /// In seconds from the start. `None` on a terminal.
    next_line: Option<AtomicU64>,
}

impl Progress {
    /// `total` is 0 where it is not known, as for a pipe. The amount is then shown as bytes.
    pub fn new(task: impl Into<Cow<'static, str>>, total: u64) -> Self {
        let bar = ProgressBar::new(total)
            .with_style(style(total))
            .with_message(task)
            .with_finish(ProgressFinish::AndClear);
        let next_line = (!io::stderr().is_terminal()).then(|| AtomicU64::new(SECONDS_A_LINE));
        Self { bar, next_line }
    }

    /// For a total that is known only after the start.
    pub fn set_total(&self, total: u64) {
        self.bar.set_length(total);
        self.bar.set_style(style(total));
    }

    pub fn advance(&self, amount: u64) {
        self.bar.inc(amount);
        if self.claim_line() {
            _ = writeln!(io::stderr(), "{} {}", self.bar.message(), self.done());
        }
    }

    /// Never moves back.
    pub fn reach(&self, position: u64) {
        self.advance(position.saturating_sub(self.bar.position()));
    }

    /// Whether a line is due. Of several threads that ask at once, only one is told so.
    fn claim_line(&self) -> bool {
        let Some(next_line) = &self.next_line else {
            return false;
        };
        let now = self.bar.elapsed().as_secs();
        let postpone = |due| (now >= due).then_some(now + SECONDS_A_LINE);
        next_line
            .try_update(Ordering::Relaxed, Ordering::Relaxed, postpone)
            .is_ok()
    }

    fn done(&self) -> String {
        let position = self.bar.position();
        match self.bar.length() {
            None | Some(0) => ByteSize(position).to_string(),
            // A live log grows while it is read.
            Some(total) => format!("{}%", (position * 100 / total).min(100)),
        }
    }
}

fn style(total: u64) -> ProgressStyle {
    let template = if total == 0 {
        "{msg} {bytes}"
    } else {
        "{msg} {wide_bar} {percent}%"
    };
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
