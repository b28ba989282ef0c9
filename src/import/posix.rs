//! Rewrites a POSIX extended regular expression, as Squid takes them, for the regex crate.

use std::iter::Peekable;
use std::str::Chars;

use crate::config::access_rules::Patterns;

/// The error is a message for the operator.
pub fn translate(posix: &str, ignores_case: bool) -> Result<String, String> {
    let mut ours = String::from(if ignores_case { "(?i)" } else { "" });
    // As Squid does, which also makes sense of a pattern that is only that.
    let mut rest = posix.strip_prefix(".*").unwrap_or(posix).chars().peekable();
    while let Some(character) = rest.next() {
        match character {
            '\\' => match rest.next() {
                Some(known @ ('w' | 'W' | 's' | 'S' | 'b' | 'B' | '<' | '>')) => {
                    ours.extend(['\\', known])
                }
                Some('1'..='9') => {
                    return Err(format!(
                        "{posix:?} has a back-reference, whose time has no bound"
                    ));
                }
                Some(plain) => ours += &regex::escape(&plain.to_string()),
                None => return Err(format!("{posix:?} ends in a backslash")),
            },
            '[' => {
                ours += &bracket(&mut rest)
                    .ok_or_else(|| format!("{posix:?} has a [ that is not understood"))?
            }
            '(' if rest.peek() == Some(&'?') => {
                return Err(format!("{posix:?} is not a POSIX expression"));
            }
            '{' if rest.peek() == Some(&',') => ours += "{0",
            _ => ours.push(character),
        }
    }
    Patterns::try_from(vec![ours.clone()]).map_err(|_| format!("{posix:?} is not understood"))?;
    Ok(ours)
}

/// Within brackets a backslash is itself, and so is a `]` that comes first.
fn bracket(rest: &mut Peekable<Chars>) -> Option<String> {
    let mut class = String::from("[");
    class.extend(rest.next_if_eq(&'^'));
    let start = class.len();
    loop {
        match rest.next()? {
            ']' if class.len() > start => return Some(class + "]"),
            '[' if rest.next_if_eq(&':').is_some() => {
                let name: String = rest.by_ref().take_while(|&it| it != ']').collect();
                class += &format!("[:{name}]");
            }
            '[' if matches!(rest.peek(), Some('.' | '=')) => return None,
            '-' if class.len() > start && !class.ends_with('-') && rest.peek() != Some(&']') => {
                class.push('-')
            }
            plain => class += &regex::escape(&plain.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_differs_between_the_two_keeps_its_posix_meaning() {
        for (posix, matching, other) in [
            (r"\.(exe|msi)(\?.*)?$", "/a.exe?1", "/a.exes"),
            (r"^a[\.]b$", r"a\b", "axb"),
            (r"^[]a-c-]+$", "]b-", "d"),
            (r"^[^[:digit:]&&]$", "a", "&"),
            (r"^\d\/$", "d/", "1/"),
            (r"^a{,2}$", "", "aaa"),
        ] {
            let patterns = Patterns::try_from(vec![translate(posix, false).unwrap()]).unwrap();
            assert!(
                patterns.is_match(matching.as_bytes()) && !patterns.is_match(other.as_bytes()),
                "{posix}"
            );
        }
        for posix in [r"(a)\1", "(?i)a", "[a", "a(", "[[.a.]]"] {
            assert!(translate(posix, false).is_err(), "{posix}");
        }
    }
}
