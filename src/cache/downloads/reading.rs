//! Makes the response from a stored body, verified if that is still to be done.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::exchange::Exchange;
use super::fields;
use super::gaps::{Gaps, NoGaps};
use super::held::{self, Held};
use super::keys::Target;
use super::verify::Verifier;
use crate::cache::draft::Draft;
use crate::cache::payload::Payload;
use crate::cache::read;
use crate::semantics::range;
use crate::services::CONTENT_DIGEST;
use crate::store::{Body, BodyError, Found, Object, RangeFetcher, Supply};

/// A response whose body is not to be sent until the request is admitted.
pub struct Opened {
    response: Response<Payload>,
    pub supply: Supply,
}

impl Exchange<'_> {
    pub async fn open_held(&self, target: &Target, held: &Held) -> Result<Opened, BodyError> {
        let Found { object, .. } = &held.found;
        let mut headers = match held.is_foreign {
            true => fields::of_foreign_hit(object),
            false => fields::of_hit(object, &self.request.url),
        };
        if let Some(digest) = target.digest().filter(|_| self.is_registry()) {
            headers.insert(CONTENT_DIGEST, digest.field_value());
        }
        let draft = Draft::conditional(self.request, object, headers);
        self.open(target, object, draft, held.is_foreign).await
    }

    pub async fn open(
        &self,
        target: &Target,
        object: &Arc<Object>,
        draft: Draft,
        is_foreign: bool,
    ) -> Result<Opened, BodyError> {
        if let Some(verifier) = self.verifier(target, object) {
            match &object.body {
                Body::Whole(body) => verifier.check_whole(body.clone()).await?,
                // No reader would be polled, and so none would hash it.
                Body::Sliced(_) if object.length() == Some(0) => {
                    verifier.check_whole(Bytes::new()).await?
                }
                Body::Sliced(_) => {}
            }
        }
        let gaps = || -> Box<dyn RangeFetcher> {
            if is_foreign {
                return Box::new(NoGaps);
            }
            Box::new(Gaps {
                cache: self.cache.clone(),
                request: self.request.clone(),
                target: target.clone(),
                object: object.clone(),
            })
        };
        let (response, supply) =
            read::with_source(draft, self.cache, self.request, object, gaps, |_| None).await?;
        Ok(Opened { response, supply })
    }

    /// For a request that the origin has admitted to this body.
    pub async fn release(
        &self,
        target: &Target,
        object: &Arc<Object>,
        opened: Opened,
    ) -> Response<Payload> {
        if self.verifier(target, object).is_none() {
            held::publish(self.cache, self.request, target, object).await;
        }
        self.watched(target, object, opened)
    }

    pub fn watched(
        &self,
        target: &Target,
        object: &Arc<Object>,
        opened: Opened,
    ) -> Response<Payload> {
        let Some(verifier) = self.verifier(target, object) else {
            return opened.response;
        };
        let part = range::delivered(opened.response.headers());
        let is_all = opened.response.status() == StatusCode::OK
            || part.is_some_and(|(span, length)| span == (0..length));
        opened.response.map(|body| verifier.watch(body, is_all))
    }

    /// `None` if no digest names the body, or it is known to match.
    fn verifier(&self, target: &Target, object: &Arc<Object>) -> Option<Verifier> {
        let digest = target.digest()?;
        (!self.cache.downloads.proofs.has(object.head.version)).then(|| Verifier {
            cache: self.cache.clone(),
            request: self.request.clone(),
            target: target.clone(),
            digest,
            object: object.clone(),
        })
    }
}
