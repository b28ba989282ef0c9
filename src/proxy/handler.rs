//! The steps of a request: find its target, admit it, and then open a tunnel or ask the cache.
//!
//! The rare steps are boxed, so that the usual request's future stays small.

use std::mem::take;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use http::header::{self, HeaderValue};
use http::request::Parts;

use super::error::ProxyError;
use super::state::Proxy;
use super::transaction::{ConnectionInfo, Ingress, Transaction};
use super::tunnel::Handled;
use super::{headers, limited, local, target, upgrade};
use crate::acl::Denied;
use crate::base::clock;
use crate::base::panics::{self, Panicked};
use crate::cache::{CacheRequest, Payload, Purpose, RequestHead};
use crate::semantics::date;
use crate::semantics::hops::{self, Hop};
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::diagnostics::Redacted;
use crate::telemetry::record::Served;
use crate::upstream::{Upload, UpstreamError};

/// Handling it takes out what is passed on.
pub struct ClientRequest {
    pub head: Parts,
    /// The head as it was sent. Empty for HTTP/2.
    pub raw_head: Bytes,
    pub upload: Upload,
}

impl Proxy {
    /// Always gives a response: an error or a panic becomes a page of our own.
    pub async fn handle(
        &self,
        transaction: &mut Transaction,
        connection: &ConnectionInfo,
        request: &mut ClientRequest,
    ) -> Handled {
        // What follows a refused CONNECT cannot be taken for a request.
        let mut must_close = request.head.method == Method::CONNECT
            || headers::says_proxy_close(&request.head.headers);
        let routed = panics::catch(pin!(self.route(transaction, connection, request))).await;
        let routed = routed.unwrap_or_else(|Panicked| Err(UpstreamError::Internal.into()));
        if let Ingress::Intercepted { site, .. } = &connection.ingress {
            must_close |= self.must_stop_decrypting(transaction, site, routed.as_ref().err());
        }
        let mut handled = match routed {
            Ok(handled) => handled,
            Err(mut error) => {
                // A 407 to a request that was not sent to a proxy would look like the site's own.
                if error == Denied::PasswordNeeded.into()
                    && !matches!(connection.ingress, Ingress::Explicit)
                {
                    error = Denied::PasswordImpossible.into();
                }
                must_close |= matches!(error, ProxyError::BadRequest(_));
                refuse(transaction, &error)
            }
        };
        let headers = handled.response.headers_mut();
        headers.append(header::VIA, transaction.settings.cache.upstream.via.clone());
        // hyper would add one, but its own stands still after the clock is set back.
        if !headers.contains_key(header::DATE)
            && let Some(now) = date::format(clock::wall())
        {
            headers.insert(header::DATE, now);
        }
        if must_close && handled.takeover.is_none() {
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        handled
    }

    async fn route(
        &self,
        transaction: &mut Transaction,
        connection: &ConnectionInfo,
        request: &mut ClientRequest,
    ) -> Result<Handled, ProxyError> {
        let head = &mut request.head;
        let target = target::find(head, &connection.ingress, transaction.settings.longest_url);
        let record = &mut transaction.record;
        if let Ok(url) = &target {
            record.url = url.clone();
        }
        tracing::debug!(client = %record.client, method = %head.method, url = %Redacted(&record.target().unwrap_or_default()), "received");
        // A stranger learns nothing, not even what is wrong with its request.
        transaction
            .settings
            .access
            .check_client(transaction.client.address)?;
        let url = match target? {
            Some(url) if !self.is_own_page(transaction, &url, head.uri.path()).await => url,
            _ => return Ok(local::answer(transaction, head, connection.local)?.into()),
        };

        let route = self
            .admit(transaction, &connection.ingress, head, &url)
            .await?;
        tracing::debug!(
            ?route,
            is_trusted = transaction.client.is_trusted,
            "admitted"
        );
        if head.method == Method::CONNECT {
            return Box::pin(self.open_tunnel(transaction, url, &head.headers)).await;
        }
        // Counts down the Max-Forwards of an OPTIONS or TRACE (RFC 9110 §7.6.2).
        if hops::count(&head.method, &mut head.headers) == Hop::Last {
            return Ok(local::last_hop(transaction).into());
        }

        // Before `cache_request`, which strips Upgrade with the other hop-by-hop fields.
        let protocol = upgrade::wanted(head);
        let for_cache = cache_request(transaction, connection, request, url);
        let upload = take(&mut request.upload);
        let record = &mut transaction.record;
        if let Some(protocol) = protocol {
            return Box::pin(upgrade::forward(
                &self.upstream,
                record,
                &for_cache,
                upload,
                protocol,
            ))
            .await;
        }
        let reply = self.cache.serve(for_cache, upload, record.started).await?;
        record.served = reply.served;
        Ok(match &transaction.account.allowances {
            Some(allowances) if !reply.served.outcome.is_hit() => (reply.response)
                .map(|payload| limited::limit(payload, allowances.clone()))
                .into(),
            _ => reply.response.into(),
        })
    }

    /// A browser that already uses the proxy asks for the proxy's pages through it.
    async fn is_own_page(&self, transaction: &Transaction, url: &Url, path: &str) -> bool {
        if !local::is_page(path) || url.is_secure() {
            return false;
        }
        let options = transaction
            .settings
            .cache
            .upstream
            .for_client(transaction.client);
        Box::pin(self.upstream.dialer.is_proxy_listener(url, options)).await
    }
}

/// Also completes the record, and announces the request to the learner.
fn cache_request(
    transaction: &mut Transaction,
    connection: &ConnectionInfo,
    request: &mut ClientRequest,
    url: Url,
) -> Arc<CacheRequest> {
    let Transaction {
        settings,
        client,
        record,
        account,
        address,
    } = transaction;
    headers::prepare_for_origin(&mut request.head, &request.upload);
    let mut fields = take(&mut request.head.headers);
    if settings.adds_forwarded_for {
        headers::add_forwarded_for(&mut fields, client.address);
    }

    record.referrer = headers::referrer(&fields);
    record.is_prefetch = headers::is_prefetch(&fields);
    let purpose = if record.is_prefetch {
        Purpose::BrowserPrefetch
    } else {
        Purpose::Request
    };
    let pin = connection
        .pins
        .for_request(client.address, &record.user, &url, &fields);
    record.destination = headers::destination(&url, &fields);
    let head = RequestHead {
        method: request.head.method.clone(),
        url,
        headers: fields,
        raw: take(&mut request.raw_head),
    };
    let for_cache = Arc::new(
        CacheRequest::new(head, *client, &settings.cache)
            .made_for(purpose, record.destination)
            .pinned(pin)
            .sent_to(*address)
            .charged_to(account.clone()),
    );

    record.url = Some(for_cache.logged_url.clone());
    // What another server says under this name is nothing to learn from.
    if address.is_none() {
        record.announce(*client, &for_cache.headers);
    }
    for_cache
}

fn refuse(transaction: &mut Transaction, error: &ProxyError) -> Handled {
    tracing::debug!(
        status = error.status().as_u16(),
        "answering with an error: {error}"
    );
    let record = &mut transaction.record;
    if error.is_denial() {
        record.served = Served::locally(Outcome::Denied);
    }
    let page = error.page(Some(record), &transaction.settings);
    page.map(Payload::Whole).into()
}
