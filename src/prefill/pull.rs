//! Pulls an image as an anonymous client does: a token, the manifests, and then the blobs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};
use http_body_util::{BodyExt, Limited};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::job::{Job, OverBudget, check_storing};
use crate::cache::{CacheError, CacheRequest, Reply};
use crate::semantics::url::Url;
use crate::services::{
    ACCEPTED_MANIFESTS, Challenge, Descriptor, Digest, Image, Item, LARGEST_MANIFEST, Manifest,
    Platform, Platforms, Reference, Repository, Wanted, issued_tokens,
};

/// For one image, as indexes may list indexes.
const MAX_MANIFESTS: usize = 128;

struct Pull<'a> {
    job: &'a Job<'a>,
    repository: Repository,
    authorization: Option<HeaderValue>,
}

impl Job<'_> {
    pub async fn fetch(&self, wanted: &Wanted) -> anyhow::Result<()> {
        let platforms = [&wanted.platforms, &self.settings.prefill.platforms]
            .into_iter()
            .find(|list| !list.is_empty());
        let fetched = match &wanted.item {
            Item::Url(url) => self.fetch_url(url).await,
            Item::Image(image) => self.pull(image, platforms.map_or(&[], |it| it)).await,
        };
        if fetched
            .as_ref()
            .is_err_and(|error| !error.is::<OverBudget>())
        {
            self.prefiller.metrics.prefill_failures.inc();
        }
        fetched
    }

    async fn pull(&self, image: &Image, platforms: &[Platforms]) -> anyhow::Result<()> {
        let mut pull = Pull {
            job: self,
            repository: image.repository.clone(),
            authorization: None,
        };
        pull.choose_scheme().await?;
        let latest = || Reference::Tag("latest".to_owned());
        let blobs = pull
            .blobs(image.reference.clone().unwrap_or_else(latest), platforms)
            .await?;
        let total = blobs
            .values()
            .fold(0, |sum: u64, &size| sum.saturating_add(size));
        self.progress.total.store(total, Relaxed);

        // A part of an image is of no use, so none is begun unless all fit.
        let mut held = BTreeMap::new();
        for &digest in blobs.keys() {
            let request = pull.request(&pull.repository.blob_url(digest))?;
            held.insert(digest, self.bytes_held(&request).await);
        }
        self.check_budget(total.saturating_sub(held.values().sum()))?;
        for (digest, held) in held {
            let kept = async {
                let (request, reply) = pull.get(&pull.repository.blob_url(digest)).await?;
                self.keep(&request, reply, held).await
            };
            kept.await.with_context(|| format!("the blob {digest}"))?;
        }
        Ok(())
    }
}

impl Pull<'_> {
    /// A name does not say whether its registry has TLS. As with Docker, only one on loopback may
    /// do without.
    async fn choose_scheme(&mut self) -> anyhow::Result<()> {
        let ping = self.request(&format!("{}/v2/", self.repository.site))?;
        let host = ping.url.host();
        let is_loopback = host == "localhost"
            || host
                .parse()
                .is_ok_and(|address: IpAddr| address.is_loopback());
        if is_loopback && ping.url.is_secure() {
            let sent = self.job.send(&ping).await;
            if sent.is_err_and(|error| error.is::<CacheError>()) {
                self.repository.site = format!("http://{}", ping.url.authority());
                return Ok(());
            }
        }
        self.job.check_decrypted(&ping.url)
    }

    /// With their sizes. Without `platforms`, those of the proxy's own where there is a choice.
    async fn blobs(
        &mut self,
        top: Reference,
        platforms: &[Platforms],
    ) -> anyhow::Result<BTreeMap<Digest, u64>> {
        let mut blobs = BTreeMap::new();
        let own = [Platforms::One(Platform::own())];
        let of_an_index = if platforms.is_empty() {
            &own
        } else {
            platforms
        };
        let mut waiting = vec![top];
        for number in 0..MAX_MANIFESTS {
            let Some(reference) = waiting.pop() else {
                return Ok(blobs);
            };
            let manifest = self.manifest(&reference).await?;
            if number == 0 && !platforms.is_empty() {
                self.check_platform(&manifest, platforms).await?;
            }
            blobs.extend(manifest.blobs().map(|blob| (blob.digest, blob.size)));
            waiting.extend(chosen(&manifest, of_an_index)?);
        }
        bail!("it has more than {MAX_MANIFESTS} manifests")
    }

    /// An image that no index lists states its platform only in its config.
    async fn check_platform(
        &mut self,
        manifest: &Manifest,
        platforms: &[Platforms],
    ) -> anyhow::Result<()> {
        let small = |config: &&Descriptor| config.size <= LARGEST_MANIFEST as u64;
        let Some(config) = manifest.config.as_ref().filter(small) else {
            return Ok(());
        };
        let body = self.read(&self.repository.blob_url(config.digest)).await?;
        let offered: Platform = serde_json::from_slice(&body).unwrap_or_default();
        // What is no image, such as a chart, has none.
        ensure!(
            offered == Platform::default() || platforms.iter().any(|it| it.accepts(&offered)),
            "it is made only for {}",
            offered.to_string().escape_debug()
        );
        Ok(())
    }

    async fn manifest(&mut self, reference: &Reference) -> anyhow::Result<Manifest> {
        let body = self.read(&self.repository.manifest_url(reference)).await?;
        Manifest::parse(&body).context("its manifest cannot be read")
    }

    /// All of a small body.
    async fn read(&mut self, url: &str) -> anyhow::Result<Bytes> {
        self.job.check_budget(1)?;
        let (request, reply) = self.get(url).await?;
        check_storing(&request.url, &reply)?;
        let is_hit = reply.served.outcome.is_hit();
        let body = read_small(reply).await?;
        self.job
            .count_fetched(if is_hit { 0 } else { body.len() as u64 });
        Ok(body)
    }

    fn request(&self, url: &str) -> anyhow::Result<Arc<CacheRequest>> {
        let url = Url::parse(url).context("its name makes no URL")?;
        let mut headers = HeaderMap::new();
        headers.insert(header::ACCEPT, HeaderValue::from_static(ACCEPTED_MANIFESTS));
        headers.extend(
            self.authorization
                .clone()
                .map(|token| (header::AUTHORIZATION, token)),
        );
        Ok(self.job.request(&url, headers))
    }

    /// A token may end during a long pull, so any request may have to get one.
    async fn get(&mut self, url: &str) -> anyhow::Result<(Arc<CacheRequest>, Reply)> {
        let request = self.request(url)?;
        let reply = self.job.send(&request).await?;
        let is_refused = reply.response.status() == StatusCode::UNAUTHORIZED;
        let Some(challenge) = Challenge::of(reply.response.headers()).filter(|_| is_refused) else {
            return Ok((request, reply));
        };
        _ = read_small(reply).await;
        self.authorization = Some(self.token(challenge).await?);
        let request = self.request(url)?;
        let reply = self.job.send(&request).await?;
        Ok((request, reply))
    }

    async fn token(&self, Challenge { realm, service }: Challenge) -> anyhow::Result<HeaderValue> {
        let joint = if realm.as_str().contains('?') {
            '&'
        } else {
            '?'
        };
        let mut url = format!(
            "{}{joint}scope=repository:{}:pull",
            realm.as_str(),
            self.repository.name
        );
        if let Some(service) = service {
            url += &format!(
                "&service={}",
                utf8_percent_encode(&service, NON_ALPHANUMERIC)
            );
        }
        let url = Url::parse(&url).context("the registry's realm is no URL")?;
        let identity = [(
            header::ACCEPT_ENCODING,
            HeaderValue::from_static("identity"),
        )];
        let reply = self
            .job
            .send(&self.job.request(&url, identity.into_iter().collect()))
            .await?;
        let status = reply.response.status();
        ensure!(
            status.is_success(),
            "{} answered {status} when asked for a token without credentials",
            url.host()
        );
        let tokens = issued_tokens(&read_small(reply).await?);
        let token = tokens
            .first()
            .context("the registry's realm gave no token")?;
        Ok(format!("Bearer {token}").try_into()?)
    }
}

/// The images of an index that are wanted. For one platform a client takes the first that suits.
fn chosen(index: &Manifest, platforms: &[Platforms]) -> anyhow::Result<Vec<Reference>> {
    let mut chosen = Vec::new();
    for wanted in platforms.iter().filter(|_| !index.manifests.is_empty()) {
        let suiting = index
            .images()
            .filter(|image| image.platform.as_ref().is_none_or(|it| wanted.accepts(it)));
        let most = if *wanted == Platforms::All {
            usize::MAX
        } else {
            1
        };
        let before = chosen.len();
        chosen.extend(
            suiting
                .take(most)
                .map(|image| Reference::Digest(image.digest)),
        );
        if chosen.len() == before {
            let offered: Vec<_> = index
                .images()
                .filter_map(|image| Some(image.platform.as_ref()?.to_string()))
                .collect();
            bail!(
                "it is not made for {wanted}, but for {}",
                offered.join(", ").escape_debug()
            );
        }
    }
    Ok(chosen)
}

async fn read_small(reply: Reply) -> anyhow::Result<Bytes> {
    let body = Limited::new(reply.response.into_body(), LARGEST_MANIFEST)
        .collect()
        .await;
    Ok(body
        .map_err(|cause| anyhow!("the answer broke off: {cause}"))?
        .to_bytes())
}
