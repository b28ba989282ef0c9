//! The names in hosts(5), and which of them are aliases.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::base::traffic::Id;

/// By the id of a name, since a block list may have very many.
#[derive(Default)]
pub struct HostsFile(HashMap<Id, Vec<Arc<str>>>);

impl HostsFile {
    pub fn parse(text: &str) -> Self {
        let mut names: HashMap<_, Vec<_>> = HashMap::new();
        for line in text.lines() {
            let line = line
                .split('#')
                .next()
                .unwrap_or_default()
                .to_ascii_lowercase();
            let mut words = line.split_ascii_whitespace();
            if words
                .next()
                .is_some_and(|word| word.parse::<IpAddr>().is_ok())
                && let Some(canonical) = words.next().map(Arc::<str>::from)
            {
                names.entry(Id::of(&canonical)).or_default();
                for alias in words {
                    names
                        .entry(Id::of(alias))
                        .or_default()
                        .push(canonical.clone());
                }
            }
        }
        Self(names)
    }

    /// Those of which `host` is an alias. `None` if it is not in the file.
    pub fn canonical_names(&self, host: &str) -> Option<&[Arc<str>]> {
        self.0.get(&Id::of(host)).map(Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "10.0.0.1\tWiki.corp.test wiki # old\n::1 b.test WIKI\nnone c.test\n";

    #[test]
    fn an_alias_has_the_first_name_of_each_of_its_lines() {
        let hosts = HostsFile::parse(SAMPLE);
        let names = |host| Some(hosts.canonical_names(host)?.join(" "));
        assert_eq!(names("wiki").unwrap(), "wiki.corp.test b.test");
        assert_eq!(names("b.test").unwrap(), "");
        assert_eq!([names("old"), names("c.test")], [None, None]);
    }

    #[test]
    fn a_fuzzed_file_names_nothing_that_is_not_in_it() {
        crate::base::fuzz::fuzz(&[SAMPLE.as_bytes()], |input| {
            let text = String::from_utf8_lossy(input).to_ascii_lowercase();
            for name in HostsFile::parse(&text)
                .canonical_names("wiki")
                .unwrap_or_default()
            {
                assert!(text.contains(&**name));
            }
        });
    }
}
