//! The admin port: dashboard, metrics, health and purging.

mod api;
mod dashboard;
mod guard;
mod stats;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::stats::History;
use crate::base::clock;
use crate::base::traffic::Millis;
use crate::prefetch::Learner;
use crate::proxy::Proxy;

const MAX_CONNECTIONS: usize = 256;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_CONNECTION: Duration = Duration::from_secs(600);

pub struct Admin {
    proxy: Arc<Proxy>,
    learner: Arc<Learner>,
    proxy_address: std::net::SocketAddr,
    started: Millis,
    history: Mutex<History>,
}

type Page = Response<Full<Bytes>>;

/// A status, and why.
#[derive(Debug)]
struct Problem(StatusCode, String);

impl Problem {
    fn new(status: StatusCode, words: impl Into<String>) -> Self {
        Self(status, words.into())
    }
}

impl Admin {
    pub fn new(
        proxy: Arc<Proxy>,
        learner: Arc<Learner>,
        proxy_address: std::net::SocketAddr,
    ) -> Arc<Self> {
        Arc::new(Self {
            proxy,
            learner,
            proxy_address,
            started: clock::now(),
            history: Mutex::default(),
        })
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let admin = self.clone();
            let service = service_fn(move |request| {
                let admin = admin.clone();
                async move { Ok::<_, Infallible>(admin.answer(request).await) }
            });
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                .half_close(true);
            let connection = builder.serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                (
                    tokio::time::timeout(LONGEST_CONNECTION, connection).await,
                    seat,
                )
                    .0
                    .is_ok()
            });
        }
    }

    async fn answer(&self, request: Request<Incoming>) -> Page {
        let mut page = self
            .route(request)
            .await
            .unwrap_or_else(|Problem(status, words)| {
                let mut page = json(&serde_json::json!({ "error": words }));
                *page.status_mut() = status;
                page
            });
        let challenge = (page.status() == StatusCode::UNAUTHORIZED)
            .then_some((header::WWW_AUTHENTICATE, "Basic realm=\"forecache\""));
        let always = [
            (header::CACHE_CONTROL, "no-store"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (
                header::CONTENT_SECURITY_POLICY,
                "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
            ),
        ];
        page.headers_mut().extend(
            always
                .into_iter()
                .chain(challenge)
                .map(|(name, value)| (name, HeaderValue::from_static(value))),
        );
        page
    }

    async fn route(&self, request: Request<Incoming>) -> Result<Page, Problem> {
        guard::check(&request, &self.proxy.setup.load())?;
        let is_reading = matches!(*request.method(), Method::GET | Method::HEAD);
        match request.uri().path() {
            "/api/purge" if request.method() == Method::POST => self.purge(request).await,
            "/api/purge" => Err(Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "purging takes a POST",
            )),
            _ if !is_reading => Err(Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this page takes a GET",
            )),
            "/healthz" if self.proxy.is_stopping() => {
                Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "stopping"))
            }
            "/healthz" => Ok(page("text/plain", "ok\n")),
            "/metrics" => Ok(page(
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                self.metrics(),
            )),
            "/api/stats" => Ok(json(&self.stats())),
            "/api/history" => Ok(json(
                &self.history(
                    api::parameter(&request, "minutes")
                        .ok()
                        .and_then(|text| text.parse().ok()),
                ),
            )),
            "/api/object" => self.object(&api::parameter(&request, "url")?).await,
            "/api/clusters" => Ok(self.clusters(api::parameter(&request, "client").ok())),
            path => dashboard::file(path)
                .map(|(media_type, text)| page(media_type, text))
                .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "there is no such page")),
        }
    }
}

fn page(media_type: &'static str, body: impl Into<Bytes>) -> Page {
    let mut page = Response::new(Full::new(body.into()));
    page.headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    page
}

fn json(value: &serde_json::Value) -> Page {
    page("application/json", format!("{value}\n"))
}
