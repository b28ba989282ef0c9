//! How objects and extents are written down, for the disk and the shared tier. docs/formats.md
//! describes it.
//!
//! A record is a preamble, a description in JSON, and a body. Checksums cover every byte, so a
//! record that decodes is the one that was written.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderValue, StatusCode};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use twox_hash::XxHash3_64;

use super::object::{Head, Key};
use super::packed::PackedFields;
use crate::base::clock;
use crate::base::header_case::HeaderCase;
use crate::base::traffic::{Place, Source};
use crate::semantics::freshness::Freshness;
use crate::semantics::vary::Selector;

/// Of records, and so of the shared tier. The disk's layout has a number of its own.
pub const FORMAT: u32 = 1;
const MAGIC: &[u8; 8] = b"FORECACH";
pub const PREAMBLE: usize = 40;
/// Where the preamble's last three numbers lie.
const BODY_LENGTH_AT: usize = 16;
const BODY_DIGEST_AT: usize = 24;
const FRONT_DIGEST_AT: usize = 32;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("it is cut short")]
    Short,
    #[error("it is not a record of format {FORMAT}")]
    Format,
    #[error("its checksum is wrong")]
    Checksum,
    #[error("its description makes no sense")]
    Description,
}

impl From<Damage> for io::Error {
    fn from(damage: Damage) -> Self {
        Self::new(io::ErrorKind::InvalidData, damage)
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ObjectDescription {
    pub key: Arc<str>,
    selector: Selector,
    pub version: u64,
    status: u16,
    reason: Option<String>,
    #[serde(serialize_with = "write_fields", deserialize_with = "read_fields")]
    fields: PackedFields,
    #[serde(rename = "spelling")]
    header_case: String,
    /// Its time is by the wall clock.
    freshness: Freshness,
    clock: Option<clock::Mark>,
    source: Source,
    fetch_ms: u32,
    is_page: bool,
    /// Present if the body is in extent files instead of this record.
    pub slices: Option<Slices>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Slices {
    pub length: u64,
    /// The strong validator under which extents were joined.
    pub validator: Option<String>,
    /// Of every slice, where there is no validator.
    pub digests: Vec<u64>,
}

/// Says which extent of which body a file holds. It names no URL, so that several may share a body.
/// Those of disk format 1 have a key, which is ignored, and no offset.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ExtentDescription {
    /// The body's, as in its [`Head`].
    pub version: u64,
    /// Of the slice that it lies in.
    pub index: u64,
    /// Within that slice.
    #[serde(default)]
    pub offset: u64,
}

/// All of a record that comes before its body.
pub fn encode_front(description: &impl Serialize, body_length: usize, body_digest: u64) -> Vec<u8> {
    let description =
        serde_json::to_vec(description).expect("descriptions hold only strings, numbers and lists");
    let mut front = Vec::with_capacity(PREAMBLE + description.len());
    front.put_slice(MAGIC);
    front.put_u32_le(FORMAT);
    front.put_u32_le(description.len() as u32);
    front.put_u64_le(body_length as u64);
    front.put_u64_le(body_digest);
    front.put_u64_le(front_digest(&front, &description));
    debug_assert_eq!(front.len(), PREAMBLE);
    front.put_slice(&description);
    front
}

/// The length of a record's front, from its first `PREAMBLE` bytes.
pub fn front_length(record: &[u8]) -> Result<usize, Damage> {
    let mut preamble = record.get(..PREAMBLE).ok_or(Damage::Short)?;
    if preamble.get_u64().to_be_bytes() != *MAGIC || preamble.get_u32_le() != FORMAT {
        return Err(Damage::Format);
    }
    Ok(PREAMBLE + preamble.get_u32_le() as usize)
}

/// The description, and the length of the body that follows it.
pub fn decode_front<T: DeserializeOwned>(record: &[u8]) -> Result<(T, u64), Damage> {
    let description = parse(checked_description(record)?)?;
    Ok((description, number_at(record, BODY_LENGTH_AT)))
}

pub fn decode<T: DeserializeOwned>(record: &Bytes) -> Result<(T, Bytes), Damage> {
    let checked = check(record)?;
    Ok((checked.description()?, checked.body))
}

/// A record whose checksums are right.
pub struct Checked<'a> {
    description: &'a [u8],
    pub body: Bytes,
    /// Stands for all of its bytes.
    pub digest: u64,
}

impl Checked<'_> {
    pub fn description<T: DeserializeOwned>(&self) -> Result<T, Damage> {
        parse(self.description)
    }

    pub fn front_length(&self) -> usize {
        PREAMBLE + self.description.len()
    }
}

pub fn check(record: &Bytes) -> Result<Checked<'_>, Damage> {
    let description = checked_description(record)?;
    let body = record.slice(PREAMBLE + description.len()..);
    if body.len() as u64 != number_at(record, BODY_LENGTH_AT) {
        return Err(Damage::Short);
    }
    if XxHash3_64::oneshot(&body) != number_at(record, BODY_DIGEST_AT) {
        return Err(Damage::Checksum);
    }
    Ok(Checked {
        description,
        body,
        digest: number_at(record, FRONT_DIGEST_AT),
    })
}

fn checked_description(record: &[u8]) -> Result<&[u8], Damage> {
    let description = record
        .get(PREAMBLE..front_length(record)?)
        .ok_or(Damage::Short)?;
    if front_digest(&record[..FRONT_DIGEST_AT], description) != number_at(record, FRONT_DIGEST_AT) {
        return Err(Damage::Checksum);
    }
    Ok(description)
}

fn front_digest(numbers: &[u8], description: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(numbers), description)
}

fn parse<T: DeserializeOwned>(description: &[u8]) -> Result<T, Damage> {
    // One check of the whole is quicker than one for each string.
    let text = str::from_utf8(description).map_err(|_| Damage::Description)?;
    serde_json::from_str(text).map_err(|_| Damage::Description)
}

/// Of a record whose preamble is known to be whole.
fn number_at(record: &[u8], offset: usize) -> u64 {
    debug_assert!(offset + 8 <= PREAMBLE && PREAMBLE <= record.len());
    (&record[offset..]).get_u64_le()
}

/// A field's value may be any bytes, and JSON holds only text.
pub fn as_latin1(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

fn from_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

/// As pairs of a name and a value.
fn write_fields<S: Serializer>(fields: &PackedFields, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(
        fields
            .iter()
            .map(|(name, value)| (name.as_str(), as_latin1(value))),
    )
}

/// Borrowing spares a hit from disk most of its allocations.
fn read_fields<'a, D: Deserializer<'a>>(input: D) -> Result<PackedFields, D::Error> {
    #[derive(Deserialize)]
    struct Line<'a>(#[serde(borrow)] Cow<'a, str>, #[serde(borrow)] Cow<'a, str>);

    let lines = Vec::<Line>::deserialize(input)?;
    let lines: Vec<_> = lines
        .into_iter()
        .map(|Line(name, value)| (name, value))
        .collect();
    PackedFields::of_latin1(&lines).ok_or_else(|| D::Error::custom("a field is not valid"))
}

pub fn field_value(text: &str) -> Result<HeaderValue, Damage> {
    from_latin1(text)
        .try_into()
        .map_err(|_| Damage::Description)
}

impl ObjectDescription {
    pub fn of(head: &Head, slices: Option<Slices>) -> Self {
        let (received, mark) = clock::stamp(head.freshness.received);
        Self {
            key: head.key.text.clone(),
            selector: head.selector,
            version: head.version,
            status: head.status.as_u16(),
            reason: head
                .reason
                .as_ref()
                .map(|reason| as_latin1(reason.as_bytes())),
            fields: head.fields.clone(),
            header_case: head
                .header_case
                .as_ref()
                .map_or("", |case| case.names())
                .to_owned(),
            freshness: Freshness {
                received,
                ..head.freshness
            },
            clock: Some(mark),
            source: head.source,
            fetch_ms: head.fetch_ms,
            is_page: head.is_page,
            slices,
        }
    }

    /// Whether, on this node's own disk, it shows that the clock has been set back unnoticed.
    pub fn shows_unseen_step(&self) -> bool {
        clock::restore(self.freshness.received, self.clock).shows_unseen_step
    }

    pub fn freshness(&self) -> Freshness {
        let received = clock::restore(self.freshness.received, self.clock);
        Freshness {
            received: received.time,
            initial_age_ms: self
                .freshness
                .initial_age_ms
                .saturating_add(received.older_by),
            ..self.freshness
        }
    }

    pub fn head(&self) -> Result<Head, Damage> {
        Ok(Head {
            key: Key::new(self.key.clone()),
            selector: self.selector,
            version: self.version,
            status: StatusCode::from_u16(self.status).map_err(|_| Damage::Description)?,
            reason: self
                .reason
                .as_deref()
                .and_then(|reason| from_latin1(reason).try_into().ok()),
            fields: self.fields.clone(),
            header_case: HeaderCase::of(&self.header_case),
            freshness: self.freshness(),
            source: self.source,
            fetch_ms: self.fetch_ms,
            is_page: self.is_page,
            place: Place::of(&self.key),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;
    use crate::store::object::example;

    fn record(value: &[u8], body: &[u8]) -> (Head, Vec<u8>) {
        let mut head = example("http://a/é", "A: 1 | A: 2", "").head;
        let mut fields = head.fields.unpack();
        fields.insert("b", value.try_into().unwrap());
        head.fields = PackedFields::of(&fields);
        let front = encode_front(
            &ObjectDescription::of(&head, None),
            body.len(),
            XxHash3_64::oneshot(body),
        );
        (head, [&front, body].concat())
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_record_reads_back(value in prop::collection::vec(0x80..=0xff_u8, 0..9), body: Vec<u8>) {
            let (head, record) = record(&value, &body);
            let (description, read) = decode::<ObjectDescription>(&record.into()).unwrap();
            prop_assert_eq!(description.head().unwrap().fields, head.fields);
            prop_assert_eq!(read, body);
        }

        #[test]
        fn any_flip_or_cut_is_noticed(body: Vec<u8>, at: prop::sample::Index, flip in 1..=255_u8) {
            let (_, mut record) = record(b"x", &body);
            let at = at.index(record.len());
            prop_assert!(decode::<ObjectDescription>(&record[..at].to_vec().into()).is_err());
            record[at] ^= flip;
            prop_assert!(decode::<ObjectDescription>(&record.into()).is_err());
        }
    }

    #[test]
    fn fuzzed_records_are_refused_and_fuzzed_descriptions_make_a_head_or_an_error() {
        let (_, good) = record(b"x", b"body");
        crate::base::fuzz::fuzz(&[&good], |input| {
            assert_eq!(
                decode::<ObjectDescription>(&input.to_vec().into()).is_ok(),
                input == good
            );
            // As if the checksums were right.
            let mut descriptions =
                serde_json::Deserializer::from_slice(input.get(PREAMBLE..).unwrap_or_default())
                    .into_iter::<ObjectDescription>();
            if let Some(head) = descriptions
                .next()
                .and_then(|description| description.ok()?.head().ok())
            {
                let age = head.freshness.age_ms(u64::MAX / 2);
                assert_eq!(
                    head.freshness.is_fresh(u64::MAX / 2),
                    age < head.freshness.lifetime_ms
                );
            }
        });
    }
}
