//! A pattern for a host and a path, such as `example.com/{name}/files/*`.

use std::fmt;
use std::str::FromStr;

use crate::base::pattern::{HostPattern, glob};
use crate::base::units::written_as_text;

const NAME: &str = "{name}";

/// A name has at most this many segments, which bounds the work of matching a long path.
const DEEPEST_NAME: usize = 16;

/// It matches at any scheme and port, and says nothing of the query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UrlPattern {
    pub host: HostPattern,
    path: String,
}

impl UrlPattern {
    pub fn matches(&self, host: &str, path: &str) -> bool {
        self.name_in(host, path).is_some()
    }

    /// Where the shortest run of segments lies that `{name}` can stand for. It is empty for a
    /// pattern without one.
    pub fn name_in(&self, host: &str, path: &str) -> Option<std::ops::Range<usize>> {
        if !self.host.matches(host) {
            return None;
        }
        let Some((before, after)) = self.path.split_once(NAME) else {
            return glob(&self.path, path).then_some(0..0);
        };
        let rest = path.strip_prefix(before)?;
        let mut ends = rest.match_indices('/').map(|(at, _)| at).take(DEEPEST_NAME);
        let end = ends.find(|&end| end > 0 && glob(after, &rest[end..]))?;
        Some(before.len()..before.len() + end)
    }
}

impl FromStr for UrlPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || {
            format!(
                "{text:?} is not a host and a path: write files.example.com/* or \
                 example.com/{{name}}/files/*, without scheme, port or query"
            )
        };
        let (host, path) = text.split_at(text.find('/').ok_or_else(malformed)?);
        let has_sound_name = match path.split_once(NAME) {
            Some((before, after)) => {
                !before.contains(['*', '{']) && after.starts_with('/') && !after.contains('{')
            }
            None => !path.contains('{'),
        };
        if !has_sound_name || path.contains(['?', '#', ' ']) {
            return Err(malformed());
        }
        Ok(Self {
            host: host.to_owned().try_into().map_err(|_| malformed())?,
            path: path.to_owned(),
        })
    }
}

impl fmt::Display for UrlPattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.host.as_str(), self.path)
    }
}

written_as_text!(UrlPattern);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_shortest_that_fits() {
        let pattern: UrlPattern = "a.test/{name}/resolve/*".parse().unwrap();
        for (host, path, expected) in [
            ("a.test", "/org/model/resolve/main/f", Some("org/model")),
            ("a.test", "/m/resolve/main/resolve/f", Some("m")),
            ("a.test", "//resolve/main", None),
            ("a.test", "/org/model/blob/main/f", None),
            ("b.test", "/org/model/resolve/main/f", None),
        ] {
            let name = pattern.name_in(host, path).map(|span| &path[span]);
            assert_eq!(name, expected, "{path}");
        }
    }

    #[test]
    fn what_could_never_match_is_refused() {
        for text in [
            "a.test",
            "https://a.test/*",
            "a.test:8080/*",
            "a.test/*?sig=*",
            "a.test/*/{name}/x",
            "a.test/{name}",
            "a.test/{repo}/x",
        ] {
            assert!(text.parse::<UrlPattern>().is_err(), "{text}");
        }
    }
}
