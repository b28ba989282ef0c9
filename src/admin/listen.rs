//! Serves connections to the admin port, within limits of its own, so that it still answers when
//! the proxy port is full.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::page::Problem;
use super::routes;
use super::state::Admin;

/// Any more wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 256;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// For a connection's whole life, which bounds a client that stops reading too.
const LONGEST_CONNECTION: Duration = Duration::from_secs(600);
const ACCEPT_BACK_OFF: Duration = Duration::from_millis(100);

pub async fn accept(admin: Arc<Admin>, listener: TcpListener) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_BACK_OFF).await;
            continue;
        };
        let admin = admin.clone();
        tokio::spawn(async move {
            _ = timeout(LONGEST_CONNECTION, serve(&admin, socket)).await;
            drop(permit);
        });
    }
}

async fn serve(admin: &Admin, socket: TcpStream) -> hyper::Result<()> {
    let service = service_fn(|request| async move {
        let routed = routes::route(admin, request).await;
        Ok::<_, Infallible>(routed.unwrap_or_else(Problem::into_page))
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .half_close(true);
    builder
        .serve_connection(TokioIo::new(socket), service)
        .await
}
