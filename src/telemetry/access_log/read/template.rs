//! Reads lines by a Squid `logformat` string.

use std::str::FromStr;

use jiff::fmt::strtime;
use jiff::tz::TimeZone;

use super::common::at_host;
use super::entry::Entry;
use super::fields::{byte_count, elapsed_ms, epoch_time, present, quoted, written_time};
use crate::base::traffic::Millis;

/// Squid's codes of letters alone. Where text follows one without a space, they tell where it ends.
const PLAIN_CODES: [&str; 20] = [
    "ts", "tu", "tl", "tg", "tr", "tS", "dt", "rm", "ru", "rp", "rv", "un", "ul", "ui", "ue", "us",
    "st", "mt", "Ss", "Sh",
];

#[derive(Clone, Debug)]
pub struct Template(Vec<Token>);

#[derive(Clone, Debug, PartialEq)]
enum Token {
    /// Any run of them.
    Space,
    Text(char),
    Field(Field),
}

#[derive(Clone, Debug, PartialEq)]
enum Field {
    Seconds,
    Milliseconds,
    /// With the `strftime` format, unless it is the usual one.
    Time {
        format: Option<String>,
        is_local: bool,
    },
    Elapsed,
    Client,
    Tag,
    Status,
    Bytes,
    Method,
    Url,
    Path,
    Host,
    MediaType,
    Referrer,
    Other,
}

impl FromStr for Template {
    type Err = String;

    /// It may be a whole line of squid.conf.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut rest = text.trim();
        if let Some(named) = rest.strip_prefix("logformat ") {
            rest = named
                .trim_start()
                .split_once(char::is_whitespace)
                .unwrap_or_default()
                .1
                .trim_start();
        }
        let mut tokens = Vec::new();
        while let Some(first) = rest.chars().next() {
            let token;
            (token, rest) = match (first, &rest[first.len_utf8()..]) {
                ('%', after) if after.starts_with('%') => (Token::Text('%'), &after[1..]),
                ('%', after) => {
                    code(after).ok_or_else(|| format!("no format code starts at {rest:?}"))?
                }
                (_, after) if first.is_whitespace() => (Token::Space, after.trim_start()),
                (_, after) => (Token::Text(first), after),
            };
            if matches!(
                (tokens.last(), &token),
                (Some(Token::Field(_)), Token::Field(_))
            ) {
                return Err(
                    "two codes have nothing between them, so their values cannot be told apart"
                        .to_owned(),
                );
            }
            tokens.push(token);
        }

        let has = |wanted: fn(&Field) -> bool| {
            tokens
                .iter()
                .any(|token| matches!(token, Token::Field(field) if wanted(field)))
        };
        for (is_there, what) in [
            (
                has(|it| matches!(it, Field::Seconds | Field::Time { .. })),
                "a time: %ts, %tl or %tg",
            ),
            (has(|it| *it == Field::Client), "the client: %>a"),
            (has(|it| *it == Field::Method), "the method: %rm"),
            (
                has(|it| matches!(it, Field::Url | Field::Path)),
                "the URL: %ru",
            ),
            (has(|it| *it == Field::Status), "the status: %>Hs"),
            (has(|it| *it == Field::Bytes), "the size: %<st"),
        ] {
            if !is_there {
                return Err(format!("it lacks {what}"));
            }
        }
        Ok(Self(tokens))
    }
}

/// What follows a `%`: an encoding, a width, the code, and an argument before or after that.
fn code(text: &str) -> Option<(Token, &str)> {
    let text = text.trim_start_matches(['"', '[', '\'', '#', '/', '-']);
    let text = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let (before, text) = argument(text)?;
    let text = text.strip_prefix("http::").unwrap_or(text);
    let is_of_code = |c: char| c.is_ascii_alphabetic() || "<>_".contains(c);
    let mut length = text.find(|c| !is_of_code(c)).unwrap_or(text.len());
    if text[length..].starts_with("::") {
        length += 2 + text[length + 2..]
            .find(|c| !is_of_code(c))
            .unwrap_or(text.len() - length - 2);
    } else if PLAIN_CODES.iter().any(|code| text.starts_with(code)) && !text[..length].contains('_')
    {
        length = 2;
    }
    let (after, rest) = argument(&text[length..])?;
    let argument = before.or(after);
    let is_named = |name: &str| argument.is_some_and(|it| it.eq_ignore_ascii_case(name));
    let field = match &text[..length] {
        "" => return None,
        "ts" | "tS" => Field::Seconds,
        "tu" => Field::Milliseconds,
        code @ ("tl" | "tg") => Field::Time {
            format: argument.map(str::to_owned),
            is_local: code == "tl",
        },
        "tr" => Field::Elapsed,
        ">a" | ">A" => Field::Client,
        "Ss" => Field::Tag,
        ">Hs" | "Hs" => Field::Status,
        "<st" => Field::Bytes,
        "rm" | ">rm" => Field::Method,
        "ru" | ">ru" => Field::Url,
        "rp" | ">rp" => Field::Path,
        ">rd" => Field::Host,
        ">h" if is_named("host") => Field::Host,
        ">h" if is_named("referer") => Field::Referrer,
        "mt" => Field::MediaType,
        _ => Field::Other,
    };
    Some((Token::Field(field), rest))
}

/// `None` if its brace is not closed.
fn argument(text: &str) -> Option<(Option<&str>, &str)> {
    match text.strip_prefix('{') {
        Some(rest) => rest
            .split_once('}')
            .map(|(argument, rest)| (Some(argument), rest)),
        None => Some((None, text)),
    }
}

impl Template {
    pub fn parse<'a>(&self, line: &'a str) -> Option<Entry<'a>> {
        let mut entry = Entry::default();
        let (mut milliseconds, mut host, mut path) = (0, None, "");
        let mut rest = line;
        for (index, token) in self.0.iter().enumerate() {
            let field = match token {
                Token::Space => {
                    rest = rest.strip_prefix(char::is_whitespace)?.trim_start();
                    continue;
                }
                Token::Text(character) => {
                    rest = rest.strip_prefix(*character)?;
                    continue;
                }
                Token::Field(field) => field,
            };
            let value;
            (value, rest) = field.take(rest.trim_start(), self.0.get(index + 1))?;
            match field {
                Field::Seconds => entry.ended = epoch_time(value)?,
                Field::Milliseconds => milliseconds = value.parse::<u16>().ok()?,
                Field::Time { format, is_local } => {
                    entry.ended = time(value, format.as_deref(), *is_local)?
                }
                Field::Elapsed => entry.elapsed_ms = elapsed_ms(value)?,
                Field::Client => entry.client = value.into(),
                Field::Tag => entry.tag = value.into(),
                Field::Status => entry.status = value.parse().ok()?,
                Field::Bytes => entry.bytes = byte_count(value).ok()?,
                Field::Method => entry.method = value.into(),
                Field::Url => entry.url = value.into(),
                Field::Path => path = value,
                Field::Host => host = Some(value),
                Field::MediaType => entry.content_type = present(value),
                Field::Referrer => entry.referrer = present(value),
                Field::Other => {}
            }
        }
        if entry.ended.is_multiple_of(1000) {
            entry.ended = entry.ended.checked_add(milliseconds.into())?;
        }
        if entry.url.is_empty() {
            entry.url = at_host(path.into(), host);
        }
        rest.is_empty().then_some(entry)
    }
}

impl Field {
    /// Its value, and the rest from the `next` token on.
    fn take<'a>(&self, text: &'a str, next: Option<&Token>) -> Option<(&'a str, &'a str)> {
        let spaces_within = match self {
            Self::Time { format, .. } => format
                .as_ref()
                .map_or(1, |it| it.split_whitespace().count().saturating_sub(1)),
            _ => 0,
        };
        let end = match next {
            Some(&Token::Text(quote @ '"')) => unescaped(text, quote)?,
            Some(&Token::Text(character)) => text.find(character)?,
            _ if text.starts_with('"') => {
                return quoted(text).map(|(value, _)| (value, &text[value.len() + 2..]));
            }
            Some(_) => {
                let last = text.split_whitespace().nth(spaces_within)?;
                last.as_ptr() as usize - text.as_ptr() as usize + last.len()
            }
            // Only a field that is not used may run on, as a User-Agent does.
            None if *self == Self::Other || spaces_within > 0 => text.len(),
            None => text.find(char::is_whitespace).unwrap_or(text.len()),
        };
        Some((text[..end].trim_end(), &text[end..]))
    }
}

fn unescaped(text: &str, wanted: char) -> Option<usize> {
    let mut is_escaped = false;
    let is_it = |&(_, character): &(usize, char)| {
        let was_escaped = std::mem::replace(&mut is_escaped, character == '\\');
        is_escaped &= !was_escaped;
        character == wanted && !was_escaped
    };
    text.char_indices().find(is_it).map(|(at, _)| at)
}

/// A local time that states no zone is taken to be in this machine's.
fn time(value: &str, format: Option<&str>, is_local: bool) -> Option<Millis> {
    let Some(format) = format else {
        return written_time(value);
    };
    let parsed = strtime::parse(format, value).ok()?;
    let zone = || {
        if is_local {
            TimeZone::system()
        } else {
            TimeZone::UTC
        }
    };
    let time = parsed
        .to_timestamp()
        .or_else(|_| zone().to_timestamp(parsed.to_datetime()?));
    time.ok()?.as_millisecond().try_into().ok()
}
