//! The pieces of a line that several formats write alike.

use std::borrow::Cow;
use std::num::ParseIntError;

/// The first word, and what follows the spaces after it.
pub fn word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    (word, rest.trim_start())
}

/// `None` for the `-` that stands for an empty field.
pub fn present<'a>(field: impl Into<Cow<'a, str>>) -> Option<Cow<'a, str>> {
    let field = field.into();
    (!matches!(&*field, "" | "-")).then_some(field)
}

/// `Ok(None)` is a count that the logger did not know.
pub fn byte_count(field: &str) -> Result<Option<u64>, ParseIntError> {
    match field {
        "-" | "-1" => Ok(None),
        _ => field.parse().map(Some),
    }
}
