//! Which objects a purge covers, and how to say so without giving away a query.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::base::traffic::{Id, Millis};

/// Beyond this a digest stands for the text, which bounds every list of purges in bytes too.
const LONGEST_STEM: usize = 512;
/// A digest is a key's id without the bits that tell variants apart, so the tiers can look it up.
const DROPPED_BITS: u32 = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purge {
    /// A key, with all its variants.
    Url(String),
    /// Matched as text against keys. The empty one covers everything.
    Prefix(String),
    /// The key that starts with `stem` and has this digest.
    VeiledUrl { stem: String, digest: u64 },
    /// The keys that start with `stem`, and whose first `length` bytes have this digest.
    VeiledPrefix {
        stem: String,
        length: usize,
        digest: u64,
    },
}

/// Which of the objects under a purge's keys are to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    All,
    /// The purge is an old one, so what was received between `made` and `now` stays.
    Older {
        made: Millis,
        now: Millis,
    },
}

impl Purge {
    pub fn covers(&self, key: &str) -> bool {
        match self {
            Self::Url(url) => key == url,
            Self::Prefix(prefix) => key.starts_with(prefix),
            Self::VeiledUrl { stem, digest } => key.starts_with(stem) && digest_of(key) == *digest,
            Self::VeiledPrefix {
                stem,
                length,
                digest,
            } => key.starts_with(stem) && key.get(..*length).map(digest_of) == Some(*digest),
        }
    }

    /// What every covered key starts with.
    pub(super) fn stem(&self) -> &str {
        match self {
            Self::Url(stem)
            | Self::Prefix(stem)
            | Self::VeiledUrl { stem, .. }
            | Self::VeiledPrefix { stem, .. } => stem,
        }
    }

    /// An id of the family of the one URL that this covers. `None` for a prefix.
    pub(super) fn url(&self) -> Option<Id> {
        match self {
            Self::Url(url) => Some(Id::of(url)),
            Self::VeiledUrl { digest, .. } => Some(Id(digest << DROPPED_BITS)),
            Self::Prefix(_) | Self::VeiledPrefix { .. } => None,
        }
    }

    /// The same purge, fit to be written down: a query may be a secret.
    pub(super) fn veiled(&self) -> Self {
        let text = self.stem();
        let end = text.find('?').map_or(text.len(), |mark| mark + 1);
        let stem = text[..text.floor_char_boundary(end.min(LONGEST_STEM))].to_owned();
        match self {
            Self::Url(url) if *url != stem => Self::VeiledUrl {
                stem,
                digest: digest_of(url),
            },
            Self::Prefix(prefix) if *prefix != stem => Self::VeiledPrefix {
                stem,
                length: prefix.len(),
                digest: digest_of(prefix),
            },
            _ => self.clone(),
        }
    }
}

impl Reach {
    pub fn includes(self, received: Millis) -> bool {
        match self {
            Self::All => true,
            // A time in the future comes from a wrong clock, and proves nothing.
            Self::Older { made, now } => received <= made || received > now,
        }
    }
}

fn digest_of(text: &str) -> u64 {
    XxHash3_64::oneshot(text.as_bytes()) >> DROPPED_BITS
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;
    use crate::store::object::family;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_veiled_purge_covers_the_same_keys_and_holds_no_query(
            path in "(é{255})?",
            end in "[?aé]{0,3}",
            key in "[?aé]{0,4}",
        ) {
            let text = format!("/{path}{end}");
            let key = format!("/{path}{key}");
            for purge in [Purge::Url(text.clone()), Purge::Prefix(text.clone())] {
                let veiled = purge.veiled();
                prop_assert!(veiled.covers(&text));
                prop_assert_eq!(veiled.covers(&key), purge.covers(&key));
                prop_assert_eq!(veiled.url().map(family), purge.url().map(family));
                prop_assert!(veiled.stem().len() <= LONGEST_STEM);
                prop_assert!(veiled.stem().split_once('?').is_none_or(|(_, rest)| rest.is_empty()));
            }
        }
    }

    #[test]
    fn an_old_purge_spares_only_what_has_surely_come_since() {
        let reach = Reach::Older { made: 5, now: 9 };
        let included = [5, 6, 9, 10].map(|received| reach.includes(received));
        assert_eq!(included, [true, false, false, true]);
    }
}
