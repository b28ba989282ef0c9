//! TLS to origins, which are always verified.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustls::client::{ResolvesClientCert, Resumption, WebPkiServerVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, SignatureScheme};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::error::UpstreamError;
use super::stream::Duplex;
use super::tls_stream::TlsStream;
use super::verifier::Verifier;

const RESUMABLE_HOSTS: usize = 1024;
/// rustls sizes its cache in tickets, and takes this many for each host.
const TICKETS_PER_HOST: usize = 8;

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

/// Whether an earlier session may spare the origin a full handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    IfPossible,
    Never,
}

/// A stream to a verified origin.
pub struct Secured {
    pub stream: Box<dyn Duplex>,
    pub is_http2: bool,
    pub was_asked_for_certificate: bool,
    /// One or two round trips.
    pub took: Duration,
}

/// The roots that origins are verified against.
pub struct Trust {
    extra_roots: Vec<CertificateDer<'static>>,
    /// Made on first need, as reading the system's roots would delay every start.
    config: OnceCell<Arc<ClientConfig>>,
}

tokio::task_local! {
    /// Of the handshake in progress. rustls resumes a session only with the resolver that made it,
    /// so there cannot be one for each connection.
    static WAS_ASKED_FOR_CERTIFICATE: Cell<bool>;
}

/// Has no certificate, and notes that one was wanted.
#[derive(Debug)]
struct NoClientCertificate;

impl ResolvesClientCert for NoClientCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        _ = WAS_ASKED_FOR_CERTIFICATE.try_with(|flag| flag.set(true));
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

impl Trust {
    pub fn new(extra_roots: Option<&Path>) -> anyhow::Result<Self> {
        let extra_roots = match extra_roots {
            Some(path) => read_roots(path)
                .with_context(|| format!("upstream.extra_roots: cannot use {}", path.display()))?,
            None => Vec::new(),
        };
        Ok(Self {
            extra_roots,
            config: OnceCell::new(),
        })
    }

    pub async fn connect(
        &self,
        stream: Box<dyn Duplex>,
        host: &str,
        offer: Offer,
        resume: Resume,
    ) -> Result<Secured, UpstreamError> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|error| UpstreamError::Tls(error.to_string()))?;
        let mut config = self.config.get_or_try_init(|| self.build()).await?.clone();
        if resume == Resume::Never {
            Arc::make_mut(&mut config).resumption = Resumption::disabled();
        }
        let protocols = match offer {
            Offer::Http1Only => vec![b"http/1.1".to_vec()],
            Offer::Either => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
        };
        let handshake = async {
            let began = Instant::now();
            let connector = TlsConnector::from(config);
            let connected = connector.with_alpn(protocols).connect(name, stream).await;
            let stream = connected.map_err(|error| UpstreamError::handshaking(&error))?;
            let (_, session) = stream.get_ref();
            let is_http2 = session.alpn_protocol() == Some(b"h2");
            tracing::debug!(is_http2, "the origin's certificate is trusted");
            Ok(Secured {
                stream: Box::new(TlsStream(stream)),
                is_http2,
                was_asked_for_certificate: WAS_ASKED_FOR_CERTIFICATE.with(Cell::get),
                took: began.elapsed(),
            })
        };
        WAS_ASKED_FOR_CERTIFICATE
            .scope(Cell::new(false), handshake)
            .await
    }

    async fn build(&self) -> Result<Arc<ClientConfig>, UpstreamError> {
        let loading = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs);
        let system = loading.await.map_err(|_| UpstreamError::Internal)?;
        let mut roots = RootCertStore::empty();
        let (added, _unparsable) = roots.add_parsable_certificates(system.certs);
        if added == 0 {
            tracing::warn!("the system has no CA roots, so only upstream.extra_roots is trusted");
        }
        roots.add_parsable_certificates(self.extra_roots.iter().cloned());
        let by_roots = WebPkiServerVerifier::builder_with_provider(roots.into(), crypto())
            .build()
            .map_err(|error| UpstreamError::Certificate(error.to_string()))?;
        let verifier = Verifier {
            by_roots,
            listed: self.extra_roots.clone(),
        };
        let mut config = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(Arc::new(NoClientCertificate));
        config.resumption = Resumption::in_memory_sessions(RESUMABLE_HOSTS * TICKETS_PER_HOST);
        Ok(Arc::new(config))
    }
}

fn read_roots(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> = CertificateDer::pem_file_iter(path)?.collect::<Result<_, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    // Tried now, so that a bad one is an error at the start.
    let mut roots = RootCertStore::empty();
    for certificate in &certificates {
        roots.add(certificate.clone())?;
    }
    Ok(certificates)
}
