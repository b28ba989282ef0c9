//! Reads and writes the files of a large body's extents. Each names its body and its place in it,
//! so a file in the wrong place is never taken for the right one.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::tier::{Disk, sliced_cost};
use super::{files, page_cache};
use crate::policy::{Access, Arrival};
use crate::store::body::{ExtentError, SLICE, SealedExtent};
use crate::store::object::SlicedBody;
use crate::store::record::{self, Damage, ExtentDescription};

impl Disk {
    /// False if the extent could not be written, or the object has been evicted.
    pub async fn write_extent(
        self: &Arc<Self>,
        version: u64,
        sliced: &Arc<SlicedBody>,
        extent: SealedExtent,
        access: Access,
    ) -> bool {
        if sliced.directory.get().is_none() {
            return false;
        }
        let description = describe(version, extent.start);
        let front = record::encode_front(&description, extent.bytes.len(), extent.digest);
        let sliced = sliced.clone();
        let write = move |disk: &Self| {
            let Some(directory) = sliced.directory.get() else {
                return false;
            };
            let path = directory.extent(&extent.span(), sliced.content.length());
            if directory.is_doomed()
                || !disk.accepts(0)
                || !disk.write(&path, &front, &extent.bytes)
            {
                return false;
            }
            sliced.content.note_on_disk(extent.span());
            // Folders are doomed under this lock, so the policy never hears of one that has left.
            let mut index = disk.index.lock();
            if directory.is_doomed() {
                return false;
            }
            let size = sliced_cost(sliced.content.on_disk());
            index.resize(&Access { size, ..access }, Arrival::Restored);
            true
        };
        self.inodes.wait_for_deletions().await;
        self.blocking(write).await.unwrap_or(false)
    }

    pub async fn read_extent(
        self: &Arc<Self>,
        version: u64,
        sliced: &SlicedBody,
        span: Range<u64>,
    ) -> Result<Bytes, ExtentError> {
        let directory = sliced.directory.get().ok_or(ExtentError::Missing)?;
        let path = directory.extent(&span, sliced.content.length());
        let expected = describe(version, span.start);
        let size = span.end - span.start;
        if let Some(file) = self
            .files
            .open_cached(&path)
            .and_then(|it| page_cache::read(&it))
            && let Ok(body) = checked_body(&file, &expected, size)
        {
            // A run of such reads would otherwise keep the thread to itself.
            tokio::task::yield_now().await;
            return Ok(body);
        }
        let read = move |disk: &Self| {
            let body = files::read(&path).and_then(|file| checked_body(&file, &expected, size));
            body.map_err(|error| {
                if files::is_passing(&error) {
                    return ExtentError::Unavailable(error);
                }
                disk.note_damage(&path, &error);
                if error.kind() == ErrorKind::NotFound {
                    return ExtentError::Missing;
                }
                // What replaces it may have other bounds, and so another name.
                _ = std::fs::remove_file(&path);
                ExtentError::Corrupt
            })
        };
        self.blocking(read)
            .await
            .map_err(ExtentError::Unavailable)?
    }
}

fn describe(version: u64, start: u64) -> ExtentDescription {
    ExtentDescription {
        version,
        index: start / SLICE,
        offset: start % SLICE,
    }
}

fn checked_body(file: &Bytes, expected: &ExtentDescription, size: u64) -> io::Result<Bytes> {
    let (found, body) = record::decode::<ExtentDescription>(file)?;
    if found != *expected || body.len() as u64 != size {
        return Err(Damage::Description.into());
    }
    Ok(body)
}

#[cfg(test)]
mod tests {
    use twox_hash::XxHash3_64;

    use super::*;

    #[test]
    fn fuzzed_extents_are_taken_only_for_their_own_place() {
        let expected = describe(7, SLICE + 5);
        let file_of = |description: &serde_json::Value| -> Bytes {
            let front = record::encode_front(description, 4, XxHash3_64::oneshot(b"body"));
            [&front[..], b"body"].concat().into()
        };
        let description = serde_json::to_value(&expected).unwrap();
        let good = file_of(&description);

        crate::base::fuzz::fuzz(&[&good, description.to_string().as_bytes()], |input| {
            assert_eq!(
                checked_body(&input.to_vec().into(), &expected, 4).is_ok(),
                input == good
            );
            // As if the checksums were right.
            if let Ok(found @ serde_json::Value::Object(_)) = serde_json::from_slice(input) {
                let is_same = ["version", "index", "offset"]
                    .iter()
                    .all(|key| found[key] == description[key]);
                assert!(is_same || checked_body(&file_of(&found), &expected, 4).is_err());
            }
        });
    }
}
