//! Hands a request to what serves its role.

use std::sync::Arc;

use http::{Method, StatusCode, header};

use super::exchange::Exchange;
use crate::base::clock;
use crate::cache::error::CacheError;
use crate::cache::payload::Reply;
use crate::cache::request::{CacheRequest, ServiceUrl};
use crate::cache::settings::user_agent;
use crate::cache::state::Cache;
use crate::semantics::signature;
use crate::semantics::uncached::Uncached;
use crate::services::{Endpoint, Role};
use crate::store::Key;

/// `url` is the request's own.
pub async fn serve(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
    url: &ServiceUrl,
) -> Result<Reply, CacheError> {
    let ServiceUrl { service, role } = url;
    tracing::debug!(service = %service.name, "it is a download service's URL");
    let tokens = &cache.downloads.tokens;
    let bearer = tokens.bearer(&request.url, &request.headers, clock::now());
    let request = &adapted(cache, request, role).await;
    let exchange = Exchange {
        cache,
        request,
        service,
        bearer,
    };
    // A script's request needs the CORS fields of its own answer, and must see each redirect.
    let is_from_script = request.headers.contains_key(header::ORIGIN);
    let is_ordinary = request.directives.only_if_cached || request.pin.is_some();
    let is_from_browser = is_from_script || user_agent(&request.headers).starts_with("Mozilla/");

    match role {
        Role::Token | Role::Signed { .. } if is_ordinary || is_from_script => {
            cache.forward_plainly(request, Uncached::Signed).await
        }
        Role::Token => exchange.serve_token().await,
        Role::Signed { .. } if request.method == Method::HEAD => {
            cache.forward_plainly(request, Uncached::Method).await
        }
        // If-Range can turn a range into the whole body, which only the origin may grant.
        Role::Signed { .. }
            if request.headers.contains_key(header::IF_RANGE)
                && signature::may_cover_range(request.url.as_str()) =>
        {
            cache.forward_plainly(request, Uncached::Partial).await
        }
        Role::Signed { unsigned } => exchange.serve_signed(unsigned).await,
        Role::File { name } if !is_ordinary && !is_from_script => exchange.serve_file(name).await,
        Role::Registry(Endpoint::Blob(..)) if is_stored_by_url(cache, request).await => {
            exchange.serve_by_url().await
        }
        Role::Registry(endpoint) if !is_ordinary && !is_from_browser => {
            exchange.serve_registry(endpoint).await
        }
        Role::File { .. } | Role::Registry(_) | Role::Mirror { .. } => {
            exchange.serve_by_url().await
        }
    }
}

impl Exchange<'_> {
    pub async fn serve_by_url(&self) -> Result<Reply, CacheError> {
        let reply = self.cache.serve_by_url(self.request, clock::now()).await?;
        Ok(self.counted(self.request.key.id, reply))
    }
}

/// Takes out what could only cost a fetch, where the URL names the content.
pub async fn adapted(cache: &Cache, request: &Arc<CacheRequest>, role: &Role) -> Arc<CacheRequest> {
    let mut adapted = CacheRequest::clone(request);
    match role {
        Role::Mirror { key } => {
            // apt says max-age=0 even of an index that it asks for by its hash.
            adapted.directives.max_age = None;
            let is_anonymous =
                !request.has_credentials() && !request.headers.contains_key(header::COOKIE);
            if is_anonymous && !is_stored_by_url(cache, request).await {
                adapted.key = Key::new(key.as_str().into());
            }
        }
        Role::Registry(Endpoint::Blob(..)) => _ = adapted.headers.remove(header::IF_RANGE),
        _ => return request.clone(),
    }
    Arc::new(adapted)
}

/// As it is by a release without services, or while they were switched off.
async fn is_stored_by_url(cache: &Cache, request: &CacheRequest) -> bool {
    let found = cache.store.find(&request.key, &request.headers).await;
    let found = found.unwrap_or_default();
    found.is_some_and(|found| {
        found.object.head.status == StatusCode::OK && found.object.is_complete()
    })
}
