//! Takes one log line by line, and passes what it understands to the collector.
//!
//! Every line that is counted as read is then either kept or skipped with a reason.

use std::io::{ErrorKind, Read};
use std::ops::RangeInclusive;

use super::collect::Collector;
use super::entry::Entry;
use super::error::ReadError;
use super::format;
use super::tally::Skip;
use super::template::Template;
use crate::base::lines::{Line, Lines};

pub const ALL_LINES: RangeInclusive<u64> = 1..=u64::MAX;
/// How many characters of a line an error quotes.
const LONGEST_QUOTE: usize = 200;

/// Reads the lines whose numbers are in `wanted`. The first line is number 1.
pub fn scan(
    name: &str,
    source: impl Read,
    wanted: RangeInclusive<u64>,
    collector: &mut Collector,
) -> Result<(), ReadError> {
    let failed = |error| ReadError::io(name, error);
    collector.start_file(name).map_err(failed)?;
    let mut lines = Lines::open(source).map_err(failed)?;
    let mut parser = Parser {
        template: collector.template,
        ..Parser::default()
    };
    for number in 1..=*wanted.end() {
        let line = match lines.next() {
            Ok(Some(_)) if number < *wanted.start() => continue,
            Ok(Some(line)) => line,
            Ok(None) => break,
            // What comes before the cut in a compressed log is still good.
            Err(error) if parser.is_understood && error.kind() == ErrorKind::UnexpectedEof => {
                let warning = format!("{name} is cut short at line {number}");
                collector.tally.warnings.push(warning);
                break;
            }
            Err(error) => return Err(failed(error)),
        };
        collector.tally.lines += 1;
        let entry = parser.parse(&line);
        if let Err(reason) = entry.and_then(|entry| collector.keep(&entry, number)) {
            collector.tally.skip(reason, name, number);
        }
    }
    match parser.first_malformed {
        Some(first_line) if !parser.is_understood && parser.template.is_some() => {
            Err(ReadError::OtherFormat {
                file: name.to_owned(),
                first_line,
            })
        }
        Some(first_line) if !parser.is_understood => Err(ReadError::UnknownFormat {
            file: name.to_owned(),
            first_line,
        }),
        _ => Ok(()),
    }
}

/// What the lines so far have shown of one log.
#[derive(Default)]
struct Parser<'t> {
    template: Option<&'t Template>,
    /// Some line was in a known format.
    is_understood: bool,
    /// Some line said whether its response was shareable, as only ours do.
    states_sharing: bool,
    first_malformed: Option<String>,
}

impl Parser<'_> {
    fn parse<'a>(&mut self, line: &'a Line) -> Result<Entry<'a>, Skip> {
        let text = line.text.trim_matches(is_padding);
        if text.is_empty() || text.starts_with('#') {
            return Err(Skip::Blank);
        }
        let Some(entry) =
            format::parse(text, self.template).filter(|entry| self.is_intact(line, entry))
        else {
            self.first_malformed
                .get_or_insert_with(|| text.chars().take(LONGEST_QUOTE).collect());
            return Err(Skip::Malformed);
        };
        self.is_understood = true;
        self.states_sharing |= entry.shareable.is_some();
        Ok(entry)
    }

    fn is_intact(&self, line: &Line, entry: &Entry) -> bool {
        // A line of ours that is torn before `shareable=` would pass for somebody else's.
        let is_torn = !line.is_terminated && self.states_sharing && entry.shareable.is_none();
        !is_torn && !line.is_too_long && entry.is_plausible()
    }
}

/// Besides spaces: a byte order mark, the zeros that a log truncated under its writer begins with,
/// and DOS's end-of-file mark.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\0' | '\x1a')
}
