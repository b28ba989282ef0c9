//! Looks at what is stored for a request, fresh or not, without asking its origin.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::{BodyExt, Limited};

use super::draft::Draft;
use super::read;
use super::request::CacheRequest;
use super::state::Cache;
use crate::store::{Holding, Object};

impl Cache {
    /// Of the fullest copy.
    pub async fn holding(&self, request: &CacheRequest) -> Option<Holding> {
        let object = self.fullest_copy(request).await?;
        Some(Holding {
            bytes: object.bytes_held(),
            is_complete: object.is_complete(),
        })
    }

    /// For the proxy's own use, as no origin has admitted the request.
    pub async fn stored_body(&self, request: &CacheRequest, limit: usize) -> Option<Bytes> {
        let object = self.fullest_copy(request).await?;
        let mut request = request.clone();
        request.directives.only_if_cached = true;
        let draft = Draft::unconditional(&request, &object, HeaderMap::new());
        let (response, _) = read::any(draft, self, &request, &object).await.ok()?;
        let body = Limited::new(response.into_body(), limit).collect().await;
        Some(body.ok()?.to_bytes())
    }

    async fn fullest_copy(&self, request: &CacheRequest) -> Option<Arc<Object>> {
        let mut keys = vec![request.key.clone()];
        keys.extend(
            self.body_keys(&request.url, &request.settings.services)
                .await,
        );
        let mut copies = Vec::new();
        for key in keys {
            let found = self.store.find(&key, &request.headers).await;
            copies.extend(found.unwrap_or_default().map(|found| found.object));
        }
        copies
            .into_iter()
            .max_by_key(|object| (object.is_complete(), object.bytes_held()))
    }
}
