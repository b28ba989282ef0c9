//! The folder that holds one body's extents on disk.
//!
//! Once doomed it takes no more extents, but is deleted only when the last reader has let go of it,
//! so an eviction or a purge never breaks a download.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::body::{SLICE, slice_span};

pub struct SliceDirectory {
    path: PathBuf,
    is_doomed: AtomicBool,
    remove: Box<dyn Fn(PathBuf) + Send + Sync>,
}

impl SliceDirectory {
    /// `remove` must not block, as the last reader may be on any thread.
    pub fn new(path: PathBuf, remove: impl Fn(PathBuf) + Send + Sync + 'static) -> Self {
        Self {
            path,
            is_doomed: AtomicBool::new(false),
            remove: Box::new(remove),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `length` is the body's. A whole slice goes by its number, as in disk format 1.
    pub fn extent(&self, span: &Range<u64>, length: Option<u64>) -> PathBuf {
        self.path.join(file_name(span, length))
    }

    pub fn doom(&self) {
        self.is_doomed.store(true, Relaxed);
    }

    pub fn is_doomed(&self) -> bool {
        self.is_doomed.load(Relaxed)
    }
}

fn file_name(span: &Range<u64>, length: Option<u64>) -> String {
    let index = span.start / SLICE;
    if *span == slice_span(index, length) {
        index.to_string()
    } else {
        format!("{}-{}", span.start, span.end)
    }
}

/// `None` for a name that no extent of a body of this length has.
pub fn extent_named(name: &str, length: u64) -> Option<Range<u64>> {
    let span = match name.split_once('-') {
        Some((start, end)) => start.parse().ok()?..end.parse().ok()?,
        None => slice_span(name.parse().ok()?, Some(length)),
    };
    let fits = !span.is_empty() && span.end <= slice_span(span.start / SLICE, Some(length)).end;
    (fits && file_name(&span, Some(length)) == name).then_some(span)
}

impl Drop for SliceDirectory {
    fn drop(&mut self) {
        if self.is_doomed() {
            (self.remove)(std::mem::take(&mut self.path));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_extent_within_one_slice_of_the_body_has_a_name() {
        let length = SLICE + 10;
        for (name, span) in [("0", 0..SLICE), ("1", SLICE..length), ("5-9", 5..9)] {
            assert_eq!(extent_named(name, length), Some(span));
        }
        for name in [
            "2",
            "01",
            "9-5",
            "5-5",
            "5-262145",
            "262150-262155",
            "0-262144",
            "x",
            "18446744073709551615",
        ] {
            assert_eq!(extent_named(name, length), None, "{name}");
        }
    }

    #[test]
    fn fuzzed_names_give_only_extents_within_the_body() {
        crate::base::fuzz::fuzz(&[b"3 900000", b"262150-262155 900000"], |input| {
            let text = String::from_utf8_lossy(input);
            if let Some((name, length)) = text.split_once(' ')
                && let Ok(length) = length.parse()
                && let Some(span) = extent_named(name, length)
            {
                assert!(span.start < span.end && span.end <= length);
                assert_eq!(span.start / SLICE, (span.end - 1) / SLICE);
            }
        });
    }
}
