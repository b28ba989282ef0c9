//! Reads and writes the slice files of large bodies. Each names its key, version and index, so a
//! file in the wrong place is never taken for the right one.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::files;
use super::tier::{Disk, sliced_cost};
use crate::policy::{Access, Arrival};
use crate::store::body::{SealedSlice, SliceError, slice_span};
use crate::store::object::{Head, SlicedBody};
use crate::store::record::{self, Damage, SliceDescription};

impl Disk {
    /// False if the slice could not be written, or the object has been evicted.
    pub async fn write_slice(
        self: &Arc<Self>,
        head: &Head,
        sliced: &Arc<SlicedBody>,
        slice: SealedSlice,
        access: Access,
    ) -> bool {
        if sliced.directory.get().is_none() {
            return false;
        }
        let front = record::encode_front(
            &describe(head, slice.index),
            slice.bytes.len(),
            slice.digest,
        );
        let sliced = sliced.clone();
        let write = move |disk: &Self| {
            let Some(directory) = sliced.directory.get() else {
                return false;
            };
            if directory.is_doomed()
                || !disk.accepts(0)
                || !disk.write(&directory.slice(slice.index), &front, &slice.bytes)
            {
                return false;
            }
            sliced.content.note_on_disk(slice.index);
            // Folders are doomed under this lock, so the policy never hears of one that has left.
            let mut index = disk.index.lock();
            if directory.is_doomed() {
                return false;
            }
            let size = sliced_cost(sliced.content.slices_on_disk());
            index.resize(&Access { size, ..access }, Arrival::Restored);
            true
        };
        self.inodes.wait_for_deletions().await;
        self.blocking(write).await.unwrap_or(false)
    }

    pub async fn read_slice(
        self: &Arc<Self>,
        head: &Head,
        sliced: &SlicedBody,
        index: u64,
    ) -> Result<Bytes, SliceError> {
        let path = sliced
            .directory
            .get()
            .ok_or(SliceError::Missing)?
            .slice(index);
        let expected = describe(head, index);
        let span = slice_span(index, sliced.content.length());
        let read = move |disk: &Self| {
            read_checked(&path, &expected, span.end - span.start).map_err(|error| {
                if files::is_passing(&error) {
                    return SliceError::Unavailable(error);
                }
                disk.note_damage(&path, &error);
                if error.kind() == ErrorKind::NotFound {
                    SliceError::Missing
                } else {
                    SliceError::Corrupt
                }
            })
        };
        self.blocking(read).await.map_err(SliceError::Unavailable)?
    }
}

fn describe(head: &Head, index: u64) -> SliceDescription {
    SliceDescription {
        key: head.key.text.clone(),
        version: head.version,
        index,
    }
}

fn read_checked(path: &Path, expected: &SliceDescription, size: u64) -> io::Result<Bytes> {
    let (found, body) = record::decode::<SliceDescription>(&files::read(path)?)?;
    if found != *expected || body.len() as u64 != size {
        return Err(Damage::Description.into());
    }
    Ok(body)
}
