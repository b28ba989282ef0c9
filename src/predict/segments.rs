//! The next segment of a numbered media sequence, as in HLS and DASH.

use super::bounded::{Bounded, Weigh};
use crate::base::traffic::{Destination, Id, split_url};

#[derive(Default)]
struct Sequence {
    last: Option<u64>,
    stride: u64,
}

impl Weigh for Sequence {}

pub struct Segments(Bounded<Sequence>);

impl Segments {
    pub fn new() -> Self {
        Self(Bounded::new(64 << 10))
    }

    /// Notes a shareable answer. Two consecutive numbers, or three evenly spaced, give the next URL.
    pub fn advance(&mut self, client: Id, url: &str) -> Option<String> {
        let (before, digits, after) = split_at_number(url)?;
        let number: u64 = digits.parse().ok()?;
        let next = self
            .0
            .update_or_default(key(client, before, after), |sequence| {
                let stride = number
                    .checked_sub(sequence.last.replace(number)?)
                    .filter(|&stride| stride > 0)?;
                let is_steady =
                    std::mem::replace(&mut sequence.stride, stride) == stride || stride == 1;
                number.checked_add(stride).filter(|_| is_steady)
            })?;
        Some(format!(
            "{before}{next:0width$}{after}",
            width = digits.len()
        ))
    }

    /// After an answer that was not shareable, the sequence must prove itself again.
    pub fn interrupt(&mut self, client: Id, url: &str) {
        if let Some((before, _, after)) = split_at_number(url) {
            self.0.remove(key(client, before, after));
        }
    }
}

fn key(client: Id, before: &str, after: &str) -> Id {
    Id(client.0 ^ Id::of(before).0 ^ Id::of(after).0.rotate_left(1))
}

/// Around the last number in the name of a media file.
fn split_at_number(url: &str) -> Option<(&str, &str, &str)> {
    // Players fetch segments from scripts, so the extension says more than the request does.
    if Destination::from_url(url) != Destination::Media {
        return None;
    }
    let (site, path) = split_url(url);
    let stem = &url[..site.len() + path.rfind('.')?];
    let through_number = stem.trim_end_matches(|c: char| !c.is_ascii_digit() && c != '/');
    let before = through_number.trim_end_matches(|c: char| c.is_ascii_digit());
    let (digits, after) = url[before.len()..].split_at(through_number.len() - before.len());
    (!digits.is_empty()).then_some((before, digits, after))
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
