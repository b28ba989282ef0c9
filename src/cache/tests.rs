//! Faults that no client or origin can cause.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, header};
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::{Cache, CacheRequest, RequestHead, Settings};
use crate::acl::Principal;
use crate::base::clock;
use crate::config::Config;
use crate::semantics::uncached::Uncached;
use crate::semantics::url::Url;
use crate::store::{self, Store};
use crate::telemetry::events::EventQueue;
use crate::telemetry::health::Health;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::usage::{self, Usage};
use crate::upstream::{Accounts, Listeners, Upload, Upstream};

/// Panics in the place of this module's debug lines, which plants a bug without a hook in the code.
struct PanicIn(&'static str);

impl<S: Subscriber> Layer<S> for PanicIn {
    fn on_event(&self, event: &Event, _: Context<S>) {
        assert_ne!(event.metadata().target(), self.0, "on purpose");
    }
}

async fn origin() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let response = b"HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n\r\nbody";
            assert!(socket.read(&mut [0; 1024]).await.unwrap() > 0);
            socket.write_all(response).await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn a_panic_in_a_fetch_is_named_as_ours_and_the_client_is_still_served() {
    let mut config = Config::default();
    config.cache.disk.0 = 0;
    let data_dir = tempfile::tempdir().unwrap();
    let metrics = Arc::<Metrics>::default();
    let store = Store::open(
        store::Settings::new(&config).unwrap(),
        data_dir.path(),
        &metrics,
        &Health::default(),
    );
    let nowhere = SocketAddr::from(([127, 0, 0, 1], 0));
    let upstream = Upstream::new(
        Listeners {
            proxy: nowhere,
            admin: nowhere,
            transparent: None,
        },
        config.link.rate,
        metrics,
        Accounts::new(
            Usage::start(
                usage::Settings::new(&config),
                data_dir.path(),
                &Health::default(),
            )
            .unwrap(),
        ),
    );
    let events = EventQueue::new(Default::default());
    let cache = Arc::new(Cache::new(store, Arc::new(upstream), Arc::new(events)));
    let url = Url::parse(&format!("http://{}/", origin().await)).unwrap();
    let head = RequestHead {
        method: Method::GET,
        url: url.clone(),
        headers: HeaderMap::new(),
        raw: Bytes::new(),
    };
    let client = Principal {
        address: nowhere.ip(),
        is_trusted: true,
        user: None,
    };
    let request = Arc::new(CacheRequest::new(
        head,
        client,
        &Arc::new(Settings::new(&config).unwrap()),
    ));

    // Before the request is sent, and after its response has begun.
    for module in ["forecache::cache::fetch", "forecache::cache::insert"] {
        let _planted =
            tracing::subscriber::set_default(tracing_subscriber::registry().with(PanicIn(module)));

        let reply = cache
            .serve(request.clone(), Upload::default(), clock::now())
            .await
            .unwrap();

        assert_eq!(reply.served.uncached, Some(Uncached::Fault));
        assert_eq!(
            reply.response.headers()[header::CACHE_STATUS],
            "forecache; fwd=uri-miss; detail=fault"
        );
        let body = reply.response.into_body().collect().await.unwrap();
        assert_eq!(body.to_bytes(), "body");
        assert!(!cache.lock.contains(url.id()), "others would wait in vain");
    }
}
