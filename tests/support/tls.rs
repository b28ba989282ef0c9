//! TLS for tests: a CA, a front that makes a scripted origin an HTTPS site, and clients of
//! intercepted tunnels.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use http::Request;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};

use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, HandshakeKind, RootCertStore, ServerConfig, StreamOwned,
};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::http2::{self, Front};
use super::{Message, Origin, PATIENCE, Proxy, Wire};

pub type TlsWire = Wire<StreamOwned<ClientConnection, TcpStream>>;

pub const HTTP1: &str = "http/1.1";
pub const HTTP2: &str = "h2";
/// The names that lead to a `Site`, and that its certificate holds.
const HOSTS: [&str; 3] = ["site.test", "other.test", "127.0.0.1"];

#[expect(deprecated, reason = "the provider that the proxy is built with")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap()
}

pub struct Ca {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Ca {
    pub fn new() -> Self {
        Self::adjusted(|_| {})
    }

    pub fn adjusted(adjust: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut parameters = CertificateParams::default();
        parameters
            .distinguished_name
            .push(DnType::CommonName, format!("test CA {}", fastrand::u64(..)));
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        adjust(&mut parameters);
        let issuer =
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let ca = Self {
            issuer,
            folder: tempfile::tempdir().unwrap(),
        };
        std::fs::write(ca.certificate_file(), ca.pem()).unwrap();
        std::fs::write(ca.key_file(), ca.issuer.key().serialize_pem()).unwrap();
        ca
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// For a server on 127.0.0.1.
    pub fn server_config(&self) -> Arc<ServerConfig> {
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(HOSTS.map(String::from)).unwrap();
        let chain = vec![leaf.signed_by(&key, &self.issuer).unwrap().into()];
        Arc::new(
            server_builder()
                .with_no_client_auth()
                .with_single_cert(chain, key.into())
                .unwrap(),
        )
    }

    pub fn certificate_file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    pub fn key_file(&self) -> PathBuf {
        self.folder.path().join("ca.key")
    }
}

/// A scripted origin behind TLS.
pub struct Site {
    pub origin: Origin,
    pub ca: Ca,
    pub port: u16,
    pub front: Arc<Front>,
    runtime: Option<Runtime>,
}

impl Site {
    pub fn new(origin: Origin) -> Self {
        Self::offering(&[HTTP1], origin)
    }

    /// What came over HTTP/2 reaches the origin with `X-Came-By: h2`.
    pub fn offering(protocols: &[&str], origin: Origin) -> Self {
        Self::presenting(protocols, origin, |_| {})
    }

    pub fn presenting(
        protocols: &[&str],
        origin: Origin,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Self {
        let ca = Ca::new();
        let key = KeyPair::generate().unwrap();
        let mut leaf = CertificateParams::new(HOSTS.map(String::from)).unwrap();
        adjust(&mut leaf);
        let certificate = leaf.signed_by(&key, &ca.issuer).unwrap().into();
        let builder = server_builder().with_no_client_auth();
        let config = builder
            .with_single_cert(vec![certificate], key.into())
            .unwrap();
        Self::serving(protocols, origin, ca, config)
    }

    /// Its certificate is that of its `ca` itself, as on many devices.
    pub fn self_signed(origin: Origin) -> Self {
        let names = CertificateParams::new(["site.test".to_owned()])
            .unwrap()
            .subject_alt_names;
        let ca = Ca::adjusted(|own| own.subject_alt_names = names);
        let key = PrivateKeyDer::Pkcs8(ca.issuer.key().serialize_der().into());
        let builder = server_builder().with_no_client_auth();
        let config = builder
            .with_single_cert(vec![ca.issuer.der().clone()], key)
            .unwrap();
        Self::serving(&[HTTP1], origin, ca, config)
    }

    /// It does without one too.
    pub fn asking_for_certificates(origin: Origin) -> Self {
        let ca = Ca::new();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(HOSTS.map(String::from)).unwrap();
        let certificate = leaf.signed_by(&key, &ca.issuer).unwrap().into();
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots(&ca.pem()).into(), crypto());
        let builder = server_builder()
            .with_client_cert_verifier(verifier.allow_unauthenticated().build().unwrap());
        let config = builder
            .with_single_cert(vec![certificate], key.into())
            .unwrap();
        Self::serving(&[HTTP1], origin, ca, config)
    }

    fn serving(protocols: &[&str], origin: Origin, ca: Ca, mut config: ServerConfig) -> Self {
        config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
        config.session_storage = rustls::server::ServerSessionMemoryCache::new(4096);
        let runtime = runtime();
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let port = listener.local_addr().unwrap().port();
        let front = Arc::<Front>::default();
        let shared = front.clone();
        let behind = origin.address;
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                _ = socket.set_nodelay(true);
                tokio::spawn(terminate(acceptor.clone(), socket, behind, shared.clone()));
            }
        });
        Self {
            origin,
            ca,
            port,
            front,
            runtime: Some(runtime),
        }
    }

    /// TCP connections so far.
    pub fn connections(&self) -> usize {
        self.front.connections.load(SeqCst)
    }

    /// Settings under which a proxy finds and trusts this site, and reaches nothing else.
    pub fn settings(&self) -> String {
        format!(
            "upstream.hosts = {{ 'site.test' = ['127.0.0.1'], 'other.test' = ['127.0.0.1'] }}
             upstream.extra_roots = {:?}
             access.allow_hosts = {HOSTS:?}\n",
            self.ca.certificate_file()
        )
    }

    /// A proxy that decrypts every host, with these further settings.
    pub fn intercepted(&self, settings: &str) -> Proxy {
        Proxy::with(&format!(
            "{}https.intercept = ['*']\n{settings}",
            self.settings()
        ))
    }

    pub fn at(&self, host: &str) -> String {
        format!("{host}:{}", self.port)
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.at("site.test"))
    }

    /// Over HTTP/1.1, trusting only the proxy's CA.
    #[track_caller]
    pub fn get(&self, proxy: &Proxy, path: &str) -> Message {
        let mut wire = self.handshake(proxy, "site.test", &proxy.ca()).unwrap();
        wire.ask(
            &format!("GET {path}"),
            &format!("Host: {}", self.at("site.test")),
        )
        .response()
    }

    pub fn handshake(&self, proxy: &Proxy, host: &str, trusted_pem: &str) -> io::Result<TlsWire> {
        handshake(proxy.tunnel(self.at(host)), host, trusted_pem, HTTP1)
    }

    /// Closes the port and every connection.
    pub fn go_down(&mut self) {
        self.runtime = None;
    }
}

async fn terminate(
    acceptor: TlsAcceptor,
    socket: tokio::net::TcpStream,
    origin: SocketAddr,
    front: Arc<Front>,
) -> io::Result<()> {
    front.connections.fetch_add(1, SeqCst);
    if front
        .hang_ups
        .fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
        .is_ok()
    {
        return Ok(());
    }
    let mut stream = acceptor.accept(socket).await?;
    let (_, session) = stream.get_ref();
    if session.handshake_kind() == Some(HandshakeKind::Resumed) {
        front.resumed.fetch_add(1, SeqCst);
    }
    if session.alpn_protocol() == Some(HTTP2.as_bytes()) {
        return http2::serve(stream, origin, front).await;
    }
    let mut behind = tokio::net::TcpStream::connect(origin).await?;
    tokio::io::copy_bidirectional(&mut stream, &mut behind).await?;
    Ok(())
}

impl Proxy {
    /// What it serves as `/ca.pem`.
    pub fn ca(&self) -> String {
        self.get("/ca.pem").text()
    }
}

fn server_builder() -> rustls::ConfigBuilder<ServerConfig, rustls::WantsVerifier> {
    ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()
        .unwrap()
}

pub fn roots(pem: &str) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots
        .add(CertificateDer::from_pem_slice(pem.as_bytes()).unwrap())
        .unwrap();
    roots
}

fn client_config(trusted_pem: &str, protocol: &str) -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()
        .unwrap();
    let mut config = builder
        .with_root_certificates(roots(trusted_pem))
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    Arc::new(config)
}

pub fn handshake(
    tunnel: Wire,
    name: &str,
    trusted_pem: &str,
    protocol: &str,
) -> io::Result<TlsWire> {
    let name = name.to_owned().try_into().unwrap();
    let mut connection = ClientConnection::new(client_config(trusted_pem, protocol), name).unwrap();
    let mut socket = tunnel.0.into_inner();
    while connection.is_handshaking() {
        connection.complete_io(&mut socket)?;
    }
    Ok(Wire(io::BufReader::new(StreamOwned::new(
        connection, socket,
    ))))
}

pub fn leaf(wire: &TlsWire) -> CertificateDer<'static> {
    wire.0.get_ref().conn.peer_certificates().unwrap()[0].clone()
}

/// One HTTP/2 connection to `site.test`, which trusts only the proxy's CA.
pub struct Http2 {
    sender: hyper::client::conn::http2::SendRequest<UnsyncBoxBody<Bytes, Infallible>>,
    runtime: Runtime,
}

impl Http2 {
    pub fn to(site: &Site, proxy: &Proxy) -> Self {
        let runtime = runtime();
        let socket = proxy.tunnel(site.at("site.test")).0.into_inner();
        let connector = TlsConnector::from(client_config(&proxy.ca(), HTTP2));
        socket.set_nonblocking(true).unwrap();
        let sender = runtime.block_on(async {
            let socket = tokio::net::TcpStream::from_std(socket).unwrap();
            let stream = TokioIo::new(
                connector
                    .connect("site.test".try_into().unwrap(), socket)
                    .await
                    .unwrap(),
            );
            let (sender, driver) =
                hyper::client::conn::http2::handshake(TokioExecutor::new(), stream)
                    .await
                    .unwrap();
            tokio::spawn(driver);
            sender
        });
        Self { sender, runtime }
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub fn get(&self, url: &str) -> Message {
        self.send(Request::get(url), Vec::new())
    }

    pub fn send(&self, request: http::request::Builder, body: Vec<u8>) -> Message {
        self.exchange(request.body(Full::from(body).boxed_unsync()).unwrap())
    }

    /// Its head does not say that it has no body: an empty frame after it does.
    pub fn send_without_length(&self, request: http::request::Builder) -> Message {
        let body = StreamBody::new(futures_util::stream::empty());
        self.exchange(request.body(body.boxed_unsync()).unwrap())
    }

    /// Also gives how many of the pieces, of 64 KiB each, have been sent so far.
    pub fn upload(&self, url: &str, pieces: usize) -> (Message, Arc<AtomicUsize>) {
        let sent = Arc::<AtomicUsize>::default();
        let counter = sent.clone();
        let frames = (0..pieces).map(move |_| {
            counter.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            Ok(hyper::body::Frame::data(Bytes::from(vec![0; 64 << 10])))
        });
        let body = StreamBody::new(futures_util::stream::iter(frames));
        let request = Request::post(url).body(body.boxed_unsync());
        (self.exchange(request.unwrap()), sent)
    }

    fn exchange(&self, request: Request<UnsyncBoxBody<Bytes, Infallible>>) -> Message {
        let exchange = async {
            let sent = self.sender.clone().send_request(request);
            let Ok(response) = sent.await else {
                return Message::default();
            };
            let (head, body) = response.into_parts();
            let fields = head
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
            let body = body.collect().await;
            Message {
                first_line: format!("HTTP/2 {}", head.status),
                fields: fields.collect(),
                is_whole: body.is_ok(),
                body: body.map(|body| body.to_bytes().into()).unwrap_or_default(),
            }
        };
        self.runtime
            .block_on(async { tokio::time::timeout(PATIENCE, exchange).await })
            .unwrap()
    }
}
