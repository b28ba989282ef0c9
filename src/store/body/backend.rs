//! What a sliced body needs from outside: somewhere to keep extents, and a way to fetch them again.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http_body_util::combinators::UnsyncBoxBody;

use super::extents::SealedExtent;
use super::state::RangeSupport;
use crate::upstream::UpstreamError;

/// An origin's response body, on its way into slices.
pub type FillBody = UnsyncBoxBody<Bytes, UpstreamError>;

/// The tiers, as one body sees them.
pub trait ExtentStore: Send + Sync {
    /// `span` is that of one extent.
    fn read(&self, span: Range<u64>) -> BoxFuture<'_, Result<Bytes, ExtentError>>;

    /// False if there is no disk, or no room on it.
    fn write(&self, extent: SealedExtent) -> BoxFuture<'_, bool>;

    /// The response that began the body has ended, and left something worth keeping. `whole` is the
    /// body in one piece, if it suits the memory tiers.
    fn commit(&self, whole: Option<Bytes>) -> BoxFuture<'_, ()>;

    /// No later request is to find this body. Its present readers go on.
    fn discard(&self);
}

#[derive(Debug, thiserror::Error)]
pub enum ExtentError {
    #[error("its file is missing")]
    Missing,
    #[error("its file is damaged")]
    Corrupt,
    /// The system is short of something just now, which says nothing of the file.
    #[error(transparent)]
    Unavailable(io::Error),
}

/// The origin, as one reader sees it.
pub trait RangeFetcher: Send + Sync {
    /// Succeeds only with a response that may be shared, and whose fields do
    /// not show it to be of another version.
    fn fetch(&self, span: Range<u64>) -> BoxFuture<'_, Result<FetchedRange, BodyError>>;
}

pub struct FetchedRange {
    pub body: FillBody,
    /// What `body` holds. It ends at `u64::MAX` if it runs to the end.
    pub span: Range<u64>,
    /// Of the whole body, if the response states it.
    pub length: Option<u64>,
    pub ranges: RangeSupport,
}

/// Why a response's body cannot be given in full.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error("the origin answered {0} for a missing part")]
    Status(StatusCode),
    #[error("the origin's answer for a missing part may not be shared")]
    Unshareable,
    #[error("the origin now has another version")]
    Changed,
    #[error("a part is missing, and the request said only-if-cached")]
    NotCached,
    #[error("a part is missing, and cannot be fetched again")]
    Incomplete,
    #[error("its bytes do not have the digest that names them")]
    WrongDigest,
    #[error("it cannot be decoded: {0}")]
    Undecodable(String),
}
