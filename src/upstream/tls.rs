//! TLS to origins, which are always verified.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::{Duplex, UpstreamError};

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, which docs/https.md states, but builds quickly"
)]
pub fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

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

    /// The verified stream, and whether the origin chose HTTP/2.
    pub(super) async fn connect(
        &self,
        stream: Box<dyn Duplex>,
        host: &str,
        offer_http2: bool,
    ) -> Result<(Box<dyn Duplex>, bool), UpstreamError> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|error| UpstreamError::Tls(error.to_string()))?;
        let connector = TlsConnector::from(self.config.get_or_init(|| self.build()).await.clone());
        let protocols = offer_http2
            .then(|| b"h2".to_vec())
            .into_iter()
            .chain([b"http/1.1".to_vec()]);
        let handshake = connector
            .with_alpn(protocols.collect())
            .connect(name, stream);
        let stream = handshake
            .await
            .map_err(|error| UpstreamError::handshaking(&error))?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Box::new(stream), is_http2))
    }

    async fn build(&self) -> Arc<ClientConfig> {
        let system =
            tokio::task::spawn_blocking(|| rustls_native_certs::load_native_certs().certs).await;
        let mut roots = self.extra_roots.clone();
        if roots
            .add_parsable_certificates(system.unwrap_or_default())
            .0
            == 0
        {
            tracing::warn!("the system has no CA roots, so only upstream.extra_roots is trusted");
        }
        let builder =
            ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        Arc::new(
            builder
                .expect("ring supports the default versions")
                .with_root_certificates(roots)
                .with_no_client_auth(),
        )
    }
}
