//! The fields of a stored response, in half the memory of a `HeaderMap`.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use crate::base::cpu_cache;

/// A copy in one buffer of its own. As parsed, each value would keep a connection's whole read
/// buffer alive.
#[derive(Clone, Debug, PartialEq)]
pub struct PackedFields {
    /// Each with the length of its value.
    names: Box<[(HeaderName, usize)]>,
    values: Bytes,
}

impl PackedFields {
    pub fn of<'a>(fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        // Gathered first, so that both blocks are made in their exact sizes.
        let fields: SmallVec<[_; 32]> = fields.into_iter().collect();
        let mut names = Vec::with_capacity(fields.len());
        let mut values = Vec::with_capacity(fields.iter().map(|(_, value)| value.len()).sum());
        for (name, value) in fields {
            names.push((name.clone(), value.len()));
            values.extend_from_slice(value.as_bytes());
        }
        Self {
            names: names.into(),
            values: values.into(),
        }
    }

    /// `None` unless a `HeaderMap` could hold every line. In a value, each character is one byte.
    pub fn of_latin1(lines: &[(impl AsRef<str>, impl AsRef<str>)]) -> Option<Self> {
        /// A `HeaderMap` takes 24,576.
        const MAX_LINES: usize = 24_000;
        let mut names = Vec::with_capacity(lines.len());
        let mut values = Vec::with_capacity(lines.iter().map(|(_, it)| it.as_ref().len()).sum());
        for (name, value) in lines {
            let start = values.len();
            values.extend(value.as_ref().chars().map(|character| character as u8));
            names.push((
                HeaderName::try_from(name.as_ref()).ok()?,
                values.len() - start,
            ));
        }
        let is_allowed = |&byte: &u8| byte == b'\t' || !byte.is_ascii_control();
        (names.len() <= MAX_LINES && values.iter().all(is_allowed)).then(|| Self {
            names: names.into(),
            values: values.into(),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&HeaderName, &[u8])> {
        self.names
            .iter()
            .scan(&self.values[..], |rest, (name, length)| {
                Some((name, rest.split_off(..*length)?))
            })
    }

    /// The lines of one field.
    pub fn lines(&self, wanted: HeaderName) -> impl Iterator<Item = &[u8]> {
        self.iter()
            .filter(move |(name, _)| **name == wanted)
            .map(|(_, value)| value)
    }

    pub fn unpack(&self) -> HeaderMap {
        /// Age, Cache-Status and Via.
        const OURS: usize = 3;
        let mut fields = HeaderMap::with_capacity(self.names.len() + OURS);
        for (name, value) in self.iter() {
            if let Ok(value) = HeaderValue::from_maybe_shared(self.values.slice_ref(value)) {
                fields.append(name, value);
            }
        }
        fields
    }

    pub(super) fn warm(&self) {
        cpu_cache::warm(&*self.names);
        cpu_cache::warm(&self.values[..]);
    }

    /// The length of all names and values.
    pub fn text_length(&self) -> usize {
        self.names
            .iter()
            .map(|(name, length)| name.as_str().len() + length)
            .sum()
    }

    /// The heap that this takes beyond its text. About half of all names have blocks of their own.
    pub fn overhead(&self) -> usize {
        size_of_val(&*self.names) + 32 * self.names.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    #[test]
    fn text_that_a_head_could_not_hold_is_refused() {
        let packed = PackedFields::of_latin1(&[("a", "é\tb"), ("c", "")]).unwrap();

        assert_eq!(packed.unpack()["a"].as_bytes(), b"\xe9\tb");
        for line in [("a b", "c"), ("a", "b\r\nc: d"), ("a", "\u{10a}")] {
            assert_eq!(PackedFields::of_latin1(&[line]), None, "{line:?}");
        }
        assert_eq!(PackedFields::of_latin1(&vec![("a", ""); 30_000]), None);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_line_comes_back_in_its_order(lines in prop::collection::vec(("a|vary|x-b", "[ -~é]{0,9}"), 0..12)) {
            let fields: HeaderMap = lines.iter().map(|(name, value)| (name.parse().unwrap(), HeaderValue::from_bytes(value.as_bytes()).unwrap())).collect();
            let packed = PackedFields::of(&fields);

            prop_assert!(packed.unpack().iter().eq(&fields));
            prop_assert!(packed.lines(http::header::VARY).eq(fields.get_all("vary").iter().map(HeaderValue::as_bytes)));
        }
    }
}
