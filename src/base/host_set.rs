//! Sets of host names in which a lookup costs the same however many they hold.

use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::pattern::{HostPattern, any_matches};

/// Hashes that share one entry of the index, on average.
const BUCKET: usize = 8;
/// Up to this many patterns are quicker to try in turn.
const FEW: usize = 4;

/// Which hosts a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    Itself,
    Below,
    ItselfAndBelow,
}

/// It holds only hashes, of eight bytes a name, whose lowest two bits are the coverage.
#[derive(Debug, Default)]
pub struct HostSet {
    /// In order.
    hashes: Vec<u64>,
    /// Where each of equal parts of the hashes' range starts, and then where the last ends.
    index: Vec<u32>,
}

#[derive(Default)]
pub struct HostSetBuilder(Vec<u64>);

const ITSELF: u64 = 1;
const BELOW: u64 = 2;

/// The seed is random, so that nobody can make up a name that passes for an allowed one.
fn hash(name: &str) -> u64 {
    static SEED: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));
    XxHash3_64::oneshot_with_seed(*SEED, name.as_bytes()) & !(ITSELF | BELOW)
}

fn bucket(hash: u64, buckets: usize) -> usize {
    ((u128::from(hash) * buckets as u128) >> 64) as usize
}

impl HostSetBuilder {
    /// `name` is in lower case, without a final dot.
    pub fn add(&mut self, name: &str, coverage: Coverage) {
        let bits = match coverage {
            Coverage::Itself => ITSELF,
            Coverage::Below => BELOW,
            Coverage::ItselfAndBelow => ITSELF | BELOW,
        };
        self.0.push(hash(name) | bits);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn finish(self) -> HostSet {
        let mut hashes = self.0;
        hashes.sort_unstable();
        hashes.dedup();
        hashes.shrink_to_fit();
        let buckets = hashes.len().div_ceil(BUCKET);
        let mut index = Vec::with_capacity(buckets + 1);
        for (position, &hash) in hashes.iter().enumerate() {
            index.resize(bucket(hash, buckets) + 1, position as u32);
        }
        index.resize(buckets + 1, hashes.len() as u32);
        HostSet { hashes, index }
    }
}

impl HostSet {
    /// `host` is in lower case, without port or brackets.
    pub fn contains(&self, host: &str) -> bool {
        let host = host.trim_end_matches('.');
        let mut domains = host.match_indices('.').map(|(dot, _)| &host[dot + 1..]);
        !self.hashes.is_empty()
            && (self.has(host, ITSELF) || domains.any(|domain| self.has(domain, BELOW)))
    }

    fn has(&self, name: &str, bit: u64) -> bool {
        let wanted = hash(name);
        // The bits of coverage may tip a hash over into the next bucket.
        let [first, last] =
            [wanted, wanted | ITSELF | BELOW].map(|it| bucket(it, self.index.len() - 1));
        let near = &self.hashes[self.index[first] as usize..self.index[last + 1] as usize];
        near.iter()
            .any(|&held| held & !(ITSELF | BELOW) == wanted && held & bit != 0)
    }
}

/// Host patterns from the config. Only those with a star in an unusual place are tried in turn.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<HostPattern>", into = "Vec<HostPattern>")]
pub struct HostList(Arc<Compiled>);

#[derive(Debug, Default)]
struct Compiled {
    written: Vec<HostPattern>,
    set: HostSet,
    others: Vec<HostPattern>,
}

impl HostList {
    pub fn matches(&self, host: &str) -> bool {
        any_matches(&self.0.others, host) || self.0.set.contains(host)
    }

    /// Whether it has this very host, and not just a pattern that covers it.
    pub fn names(&self, host: &str) -> bool {
        let Compiled { set, others, .. } = &*self.0;
        others.iter().any(|pattern| pattern.as_str() == host)
            || set.hashes.binary_search(&(hash(host) | ITSELF)).is_ok()
    }
}

impl From<Vec<HostPattern>> for HostList {
    fn from(written: Vec<HostPattern>) -> Self {
        let mut set = HostSetBuilder::default();
        let mut others = Vec::new();
        for pattern in &written {
            let (name, coverage) = coverage_of(pattern.as_str());
            if written.len() <= FEW || name.contains('*') {
                others.push(pattern.clone());
            } else {
                set.add(name, coverage);
            }
        }
        let set = set.finish();
        Self(Arc::new(Compiled {
            written,
            set,
            others,
        }))
    }
}

/// The name in a pattern, without the dot or star that leads it.
pub fn coverage_of(pattern: &str) -> (&str, Coverage) {
    match (pattern.strip_prefix('.'), pattern.strip_prefix("*.")) {
        (Some(name), _) => (name, Coverage::ItselfAndBelow),
        (_, Some(name)) => (name, Coverage::Below),
        _ => (pattern, Coverage::Itself),
    }
}

impl From<HostList> for Vec<HostPattern> {
    fn from(list: HostList) -> Self {
        list.to_vec()
    }
}

impl Deref for HostList {
    type Target = [HostPattern];

    fn deref(&self) -> &[HostPattern] {
        &self.0.written
    }
}

impl PartialEq for HostList {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_list_matches_what_its_patterns_match_one_by_one(
            patterns in vec(r"(\.|\*\.|a\*)?[abc](\.[abc]){0,2}", 0..40),
            hosts in vec(r"[abc]{1,2}(\.[abc]){0,3}\.?", 20),
        ) {
            let patterns: Vec<HostPattern> = patterns.into_iter().map(|it| it.try_into().unwrap()).collect();
            let list = HostList::from(patterns.clone());
            for host in hosts {
                prop_assert_eq!(list.matches(&host), any_matches(&patterns, &host), "{}", host);
                prop_assert_eq!(list.names(&host), patterns.iter().any(|it| it.as_str() == host));
            }
        }
    }
}
