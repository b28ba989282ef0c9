//! Why the cache has no response to give.

use crate::store::BodyError;
use crate::upstream::UpstreamError;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CacheError {
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    /// The origin is out of reach, and the stale copy may not stand in (§5.2.2.2).
    #[error("{0} The stored copy is stale, and its origin forbids using it unchecked.")]
    MustRevalidate(UpstreamError),
    #[error("The request said only-if-cached, and there is no usable stored copy.")]
    NotCached,
    /// Parts are missing and cannot be had. Nothing has been sent to the client yet.
    #[error("The response could not be completed: {0}.")]
    Incomplete(BodyError),
}

impl From<BodyError> for CacheError {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Upstream(cause) => Self::Upstream(cause),
            BodyError::NotCached => Self::NotCached,
            other => Self::Incomplete(other),
        }
    }
}
