//! How a purge is written in the journal. docs/formats.md describes it.
//!
//! Readers of format 1 take only an entry with one field, whose value has no room for more, and
//! they ignore that field's name. So format 2 is in the name, and the value is the nearest wider
//! purge.

use std::fmt;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::base::traffic::Millis;
use crate::store::scope::Purge;

const FORMAT: u32 = 2;

/// An entry's id: the server's clock, and a count within that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId(pub Millis, u64);

/// A purge that has been in the journal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    /// The same however often the purge is repeated.
    pub id: u64,
    /// When it first entered the journal, by the server's clock.
    pub made: Millis,
    /// Always veiled.
    pub purge: Purge,
}

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub id: EntryId,
    /// The process that wrote it.
    pub node: u64,
    pub notice: Notice,
    /// It stands for an earlier entry, which the server has lost.
    pub is_repeat: bool,
}

#[derive(Serialize, Deserialize)]
struct Name {
    format: u32,
    id: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    made: Option<Millis>,
    /// Left out where the value says the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    exactly: Option<Purge>,
}

/// The name and the value of an entry's field. `made` is given for a repeat.
pub fn encode(node: u64, id: u64, made: Option<Millis>, purge: &Purge) -> [String; 2] {
    let veiled = purge.veiled();
    let plain = match &veiled {
        Purge::Url(_) => veiled.clone(),
        other => Purge::Prefix(other.stem().to_owned()),
    };
    let name = Name {
        format: FORMAT,
        id,
        made,
        exactly: (veiled != plain).then_some(veiled),
    };
    [serde_json::json!(name), serde_json::json!([node, plain])].map(|json| json.to_string())
}

/// An entry of a later format is read as one of format 1.
pub fn decode(id: EntryId, name: &[u8], value: &[u8]) -> Option<Entry> {
    let (node, plain): (u64, Purge) = serde_json::from_slice(value).ok()?;
    let name = serde_json::from_slice(name)
        .ok()
        .filter(|name: &Name| name.format == FORMAT)
        .unwrap_or_else(|| Name {
            format: 1,
            id: XxHash3_64::oneshot_with_seed(node, id.to_string().as_bytes()),
            made: None,
            exactly: None,
        });
    Some(Entry {
        id,
        node,
        is_repeat: name.made.is_some(),
        notice: Notice {
            id: name.id,
            made: name.made.unwrap_or(id.0),
            purge: name.exactly.unwrap_or(plain).veiled(),
        },
    })
}

impl EntryId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (time, count) = str::from_utf8(text).ok()?.split_once('-')?;
        Some(Self(time.parse().ok()?, count.parse().ok()?))
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{}", self.0, self.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Names and values on alternate lines.
    const FIXTURE: &str = include_str!("../../../tests/fixtures/purge-journal-v2.txt");

    #[test]
    fn entries_are_written_and_read_as_in_the_fixture() {
        let purges = [
            (None, Purge::Url("http://a.test/x".into())),
            (None, Purge::Url("http://a.test/y?token=secret".into())),
            (Some(5), Purge::Prefix("http://a.test/y?token=".into())),
        ];
        let lines: Vec<_> = FIXTURE.lines().collect();
        assert_eq!(lines.len(), 2 * purges.len());
        for ((made, purge), field) in purges.iter().zip(lines.chunks(2)) {
            assert_eq!(encode(1, 2, *made, purge), field);
            let entry = decode(EntryId(9, 0), field[0].as_bytes(), field[1].as_bytes()).unwrap();
            assert_eq!(entry.notice.purge, purge.veiled());
            assert_eq!(entry.notice.made, made.unwrap_or(9));
        }
    }

    #[test]
    fn each_entry_of_format_1_is_a_purge_of_its_own() {
        let value = br#"[1,{"url":"http://a.test/?secret"}]"#;
        let [first, second] =
            [0, 1].map(|count| decode(EntryId(9, count), b"purge", value).unwrap().notice);
        assert_ne!(first.id, second.id);
        assert_eq!(first.purge.stem(), "http://a.test/?");
        assert!(first.purge.covers("http://a.test/?secret"));
    }

    #[test]
    fn no_name_panics() {
        let names: Vec<_> = FIXTURE.lines().step_by(2).map(str::as_bytes).collect();
        crate::base::fuzz::fuzz(&names, |name| {
            let entry = decode(EntryId(9, 0), name, br#"[1,{"prefix":""}]"#).unwrap();
            entry.notice.purge.covers("http://a.test/y?tokené");
        });
    }
}
