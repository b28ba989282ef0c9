//! Fetches one URL into the store, as a client would ask for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body;
use parking_lot::Mutex;

use super::state::{Prefiller, Settings};
use crate::acl::{Principal, Route};
use crate::base::clock;
use crate::base::traffic::Destination;
use crate::cache::{CacheRequest, NotFollowed, Purpose, Reply, RequestHead};
use crate::semantics::fields;
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::upstream::Upload;

const MAX_REDIRECTS: usize = 10;
const USER_AGENT: &str = concat!("forecache/", env!("CARGO_PKG_VERSION"), " (prefill)");
/// A body counts as stored a moment after its reader has had the last byte.
const SETTLING: [Duration; 3] = [
    Duration::ZERO,
    Duration::from_millis(50),
    Duration::from_secs(1),
];

/// In bytes.
#[derive(Default)]
pub struct Progress {
    /// As far as it is known yet.
    pub total: AtomicU64,
    /// Whether it was here already or not.
    pub held: AtomicU64,
    pub fetched: AtomicU64,
    /// Each was whole in the store once, and may have been evicted for a later one.
    kept: Mutex<Vec<Url>>,
}

#[derive(Debug, thiserror::Error)]
#[error("it does not fit in what is left of prefill.budget")]
pub struct OverBudget;

pub struct Job<'a> {
    pub prefiller: &'a Prefiller,
    pub settings: &'a Settings,
    /// Whose access rules apply.
    pub client: Principal,
    pub progress: &'a Progress,
    /// The most that `progress` may count as fetched.
    pub budget: u64,
}

impl Job<'_> {
    pub async fn fetch_url(&self, url: &Url) -> anyhow::Result<()> {
        let mut url = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            self.check_decrypted(&url)?;
            let request = self.request(&url, HeaderMap::new());
            let held = self.bytes_held(&request).await;
            let reply = self.send(&request).await?;
            let response = &reply.response;
            let location = fields::text(response.headers(), &header::LOCATION);
            match location.filter(|_| response.status().is_redirection()) {
                Some(location) => {
                    url = url
                        .join(location)
                        .context("it redirects to no http or https URL")?
                }
                None => {
                    let length = response.body().size_hint().lower();
                    self.progress.total.fetch_add(length, Relaxed);
                    return self.keep(&request, reply, held).await;
                }
            }
        }
        bail!("it redirects more than {MAX_REDIRECTS} times")
    }

    pub fn check_decrypted(&self, url: &Url) -> anyhow::Result<()> {
        ensure!(
            !url.is_secure() || self.settings.intercept.covers(url.host()),
            "https.intercept does not cover {}, so no client could get it from the cache",
            url.host()
        );
        Ok(())
    }

    pub fn request(&self, url: &Url, mut headers: HeaderMap) -> Arc<CacheRequest> {
        for (name, value) in [
            (header::USER_AGENT, USER_AGENT),
            (header::ACCEPT, "*/*"),
            (header::ACCEPT_ENCODING, "gzip"),
        ] {
            headers
                .entry(name)
                .or_insert(HeaderValue::from_static(value));
        }
        let head = RequestHead {
            method: Method::GET,
            url: url.clone(),
            headers,
            raw: Bytes::new(),
        };
        let request = CacheRequest::new(head, self.client, &self.settings.cache);
        let account = self
            .prefiller
            .upstream
            .accounts
            .open_for_prefill(url.host());
        Arc::new(
            request
                .made_for(Purpose::Prefill, Destination::Other)
                .charged_to(account),
        )
    }

    pub async fn bytes_held(&self, request: &CacheRequest) -> u64 {
        let holding = self.prefiller.cache.holding(request).await;
        holding.map_or(0, |holding| holding.bytes)
    }

    pub async fn send(&self, request: &Arc<CacheRequest>) -> anyhow::Result<Reply> {
        let Prefiller {
            cache, upstream, ..
        } = self.prefiller;
        let (url, settings) = (&request.url, &self.settings.cache);
        let options = settings.upstream.for_client(self.client);
        upstream
            .dialer
            .admit(&Method::GET, url, Route::to(url), options)
            .await?;

        let reply = cache
            .serve(request.clone(), Upload::default(), clock::now())
            .await?;
        if matches!(
            reply.served.outcome,
            Outcome::OutageHit | Outcome::OfflineHit
        ) {
            bail!(
                "{} is out of reach or refuses requests; an earlier copy is still held",
                url.host()
            );
        }
        Ok(reply)
    }

    pub fn check_budget(&self, bytes: u64) -> Result<(), OverBudget> {
        let fetched = self.progress.fetched.load(Relaxed);
        (fetched.saturating_add(bytes) <= self.budget)
            .then_some(())
            .ok_or(OverBudget)
    }

    pub fn count_fetched(&self, bytes: u64) {
        self.progress.fetched.fetch_add(bytes, Relaxed);
        self.prefiller.metrics.prefill_bytes.inc_by(bytes);
    }

    /// Reads the reply, which keeps its fill going. `held` is how much was stored before.
    pub async fn keep(
        &self,
        request: &CacheRequest,
        reply: Reply,
        held: u64,
    ) -> anyhow::Result<()> {
        check_storing(&request.url, &reply)?;
        let outcome = reply.served.outcome;
        let is_resumed = fields::members(reply.response.headers(), &header::CACHE_STATUS)
            .last()
            .is_some_and(|ours| ours.ends_with(b"fwd=partial; stored"));
        let mut body = reply.response.into_body();
        let length = body.size_hint().lower();
        if outcome.is_hit() && self.is_complete(request).await {
            self.progress.held.fetch_add(length, Relaxed);
            self.progress.kept.lock().push(request.url.clone());
            return Ok(());
        }

        // Another client's fetch, which this one has joined, costs the budget nothing.
        let mut free = match outcome {
            _ if outcome.is_hit() => u64::MAX,
            _ if is_resumed => held,
            _ => 0,
        };
        self.check_budget(length.saturating_sub(free))?;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|cause| anyhow!("the download broke off: {cause}"))?;
            let size = frame.data_ref().map_or(0, |data| data.len() as u64);
            self.progress.held.fetch_add(size, Relaxed);
            self.count_fetched(size.saturating_sub(free));
            free = free.saturating_sub(size);
            self.check_budget(0)?;
        }
        for pause in SETTLING {
            tokio::time::sleep(pause).await;
            if self.is_complete(request).await {
                self.progress.kept.lock().push(request.url.clone());
                return Ok(());
            }
        }
        bail!("it was fetched, but the cache has no room for it")
    }

    pub async fn check_still_held(&self) -> anyhow::Result<()> {
        let kept = self.progress.kept.lock().clone();
        for url in kept {
            ensure!(
                self.is_complete(&self.request(&url, HeaderMap::new()))
                    .await,
                "it was fetched, but not all of it has stayed; cache.disk may be too small"
            );
        }
        Ok(())
    }

    async fn is_complete(&self, request: &CacheRequest) -> bool {
        let holding = self.prefiller.cache.holding(request).await;
        holding.is_some_and(|holding| holding.is_complete)
    }
}

pub fn check_storing(url: &Url, reply: &Reply) -> anyhow::Result<()> {
    if let Some(NotFollowed(cause)) = reply.response.extensions().get() {
        bail!("the redirect of {} cannot be followed: {cause}", url.host());
    }
    let status = reply.response.status();
    let hint = match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "; a prefill has no credentials",
        _ => "",
    };
    ensure!(
        status == StatusCode::OK,
        "{} answered {status}{hint}",
        url.host()
    );
    match reply.served.uncached {
        Some(reason) => bail!("it cannot be stored. {}", reason.explanation()),
        None => Ok(()),
    }
}
