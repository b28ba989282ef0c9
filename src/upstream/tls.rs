//! TLS to origins, which are always verified.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::error::UpstreamError;
use super::stream::Duplex;

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, which docs/https.md states, but builds quickly"
)]
pub fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The versions of HTTP that an origin is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    Http1Only,
    Either,
}

/// A verified stream, and what the origin chose to speak on it.
pub enum Negotiated {
    Http1(Box<dyn Duplex>),
    Http2(Box<dyn Duplex>),
}

/// The roots that origins are verified against.
pub struct Trust {
    extra_roots: RootCertStore,
    /// Made on first need, as reading the system's roots would delay every start.
    config: OnceCell<Arc<ClientConfig>>,
}

impl Trust {
    pub fn new(extra_roots: Option<&Path>) -> anyhow::Result<Self> {
        let mut roots = RootCertStore::empty();
        if let Some(path) = extra_roots {
            let context = || format!("upstream.extra_roots: cannot use {}", path.display());
            for certificate in CertificateDer::pem_file_iter(path).with_context(context)? {
                roots
                    .add(certificate.with_context(context)?)
                    .with_context(context)?;
            }
            ensure!(
                !roots.is_empty(),
                "{}: it holds no PEM certificate",
                context()
            );
        }
        Ok(Self {
            extra_roots: roots,
            config: OnceCell::new(),
        })
    }

    pub async fn connect(
        &self,
        stream: Box<dyn Duplex>,
        host: &str,
        offer: Offer,
    ) -> Result<Negotiated, UpstreamError> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|error| UpstreamError::Tls(error.to_string()))?;
        let config = self.config.get_or_try_init(|| self.build()).await?;
        let protocols = match offer {
            Offer::Http1Only => vec![b"http/1.1".to_vec()],
            Offer::Either => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
        };
        let connector = TlsConnector::from(config.clone());
        let handshake = connector.with_alpn(protocols).connect(name, stream).await;
        let stream = handshake.map_err(|error| UpstreamError::handshaking(&error))?;
        let (_, session) = stream.get_ref();
        let is_http2 = session.alpn_protocol() == Some(b"h2");
        tracing::debug!(is_http2, "the origin's certificate is trusted");
        let stream = Box::new(stream);
        Ok(if is_http2 {
            Negotiated::Http2(stream)
        } else {
            Negotiated::Http1(stream)
        })
    }

    async fn build(&self) -> Result<Arc<ClientConfig>, UpstreamError> {
        let loading = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs);
        let system = loading.await.map_err(|_| UpstreamError::Internal)?;
        let mut roots = self.extra_roots.clone();
        let (added, _unparsable) = roots.add_parsable_certificates(system.certs);
        if added == 0 {
            tracing::warn!("the system has no CA roots, so only upstream.extra_roots is trusted");
        }
        let config = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Arc::new(config))
    }
}
