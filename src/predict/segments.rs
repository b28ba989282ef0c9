//! The next segment of a numbered media sequence, as in HLS and DASH.
//!
//! A sequence is one client's requests for URLs that differ only in that number.

use super::bounded::{Bounded, Weigh};
use crate::base::traffic::{Destination, Id, split_url};

const TABLE_BYTES: usize = 64 << 10;

#[derive(Default)]
struct Sequence {
    last: Option<u64>,
    stride: u64,
}

impl Weigh for Sequence {}

impl Sequence {
    /// Notes a number, and gives the next if the steps are steady.
    fn advance(&mut self, number: u64) -> Option<u64> {
        let last = self.last.replace(number)?;
        if number <= last {
            return None;
        }
        let stride = number - last;
        // A step of 1 is believed at once. Any other may be a seek, and must come twice.
        let is_steady = stride == self.stride || stride == 1;
        self.stride = stride;
        if is_steady {
            number.checked_add(stride)
        } else {
            None
        }
    }
}

pub struct Segments(Bounded<Sequence>);

impl Segments {
    pub fn new() -> Self {
        Self(Bounded::new(TABLE_BYTES))
    }

    /// Notes a shareable answer. Two consecutive numbers, or three evenly spaced, give the next
    /// URL.
    pub fn advance(&mut self, client: Id, url: &str) -> Option<String> {
        let numbered = NumberedUrl::parse(url)?;
        let number: u64 = numbered.digits.parse().ok()?;
        let key = numbered.sequence_id(client);
        let next = self.0.update_or_default(key, |it| it.advance(number))?;
        Some(numbered.with_number(next))
    }

    /// After an answer that was not shareable, the sequence must prove itself again.
    pub fn interrupt(&mut self, client: Id, url: &str) {
        if let Some(numbered) = NumberedUrl::parse(url) {
            self.0.remove(numbered.sequence_id(client));
        }
    }
}

/// A URL, cut around the last number in the name of a media file.
struct NumberedUrl<'a> {
    before: &'a str,
    digits: &'a str,
    after: &'a str,
}

impl<'a> NumberedUrl<'a> {
    fn parse(url: &'a str) -> Option<Self> {
        // Players fetch segments from scripts, so the extension says more than the request does.
        if Destination::from_url(url) != Destination::Media {
            return None;
        }
        let (site, path) = split_url(url);
        let stem = &url[..site.len() + path.rfind('.')?];
        let through_number = stem.trim_end_matches(|c: char| !c.is_ascii_digit() && c != '/');
        let before = through_number.trim_end_matches(|c: char| c.is_ascii_digit());
        let (digits, after) = url[before.len()..].split_at(through_number.len() - before.len());
        (!digits.is_empty()).then_some(Self {
            before,
            digits,
            after,
        })
    }

    /// The same for every number, and different for each client.
    fn sequence_id(&self, client: Id) -> Id {
        Id(client.0 ^ Id::of(self.before).0 ^ Id::of(self.after).0.rotate_left(1))
    }

    /// Keeps any padding with zeros.
    fn with_number(&self, number: u64) -> String {
        let width = self.digits.len();
        format!("{}{number:0width$}{}", self.before, self.after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(names: &[&str]) -> Option<String> {
        let mut segments = Segments::new();
        let guesses: Vec<_> = names
            .iter()
            .map(|name| segments.advance(Id(1), &format!("http://v/{name}")))
            .collect();
        Some(
            guesses
                .last()?
                .as_ref()?
                .trim_start_matches("http://v/")
                .to_owned(),
        )
    }

    #[test]
    fn a_steady_sequence_is_continued_with_its_padding_and_query() {
        assert_eq!(
            after(&["720/s008.ts?k=1", "720/s009.ts?k=1"]).as_deref(),
            Some("720/s010.ts?k=1")
        );
        assert_eq!(
            after(&["t0-v.m4s", "t9000-v.m4s", "t18000-v.m4s"]).as_deref(),
            Some("t27000-v.m4s")
        );
    }

    #[test]
    fn nothing_else_is_guessed() {
        for names in [
            &["s1.ts"][..],
            &["s1.ts", "s5.ts"],
            &["1/a.ts", "2/a.ts"],
            &["item1.html", "item2.html"],
        ] {
            assert_eq!(after(names), None, "{names:?}");
        }
    }
}
