//! Asks a running proxy through its admin port.
//!
//! The address and the token come from the proxy's own settings, so on its machine no command
//! needs a flag.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use http::request::Builder;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::runtime::{self, Runtime};

use crate::config::ConfigArgs;

/// The address may be that of some other server, which could send without end.
const LARGEST_BODY: usize = 64 << 20;

#[derive(clap::Args)]
pub struct Remote {
    #[command(flatten)]
    settings: ConfigArgs,
    /// The proxy's admin port [default: 127.0.0.1:3129]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
}

pub struct AdminPort {
    address: SocketAddr,
    token: Option<String>,
    runtime: Runtime,
}

impl Remote {
    pub fn admin_port(&self) -> anyhow::Result<AdminPort> {
        let admin = self.settings.load()?.admin;
        Ok(AdminPort {
            address: reachable(self.admin_listen.unwrap_or(admin.listen)),
            token: admin.token,
            runtime: runtime::Builder::new_current_thread()
                .enable_all()
                .build()?,
        })
    }
}

impl AdminPort {
    /// The JSON of a successful response, or null if its body is something else.
    pub fn call(
        &self,
        method: Method,
        path: &str,
        body: String,
        timeout: Duration,
    ) -> anyhow::Result<Value> {
        let Self {
            address,
            token,
            runtime,
        } = self;
        let mut head = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, address.to_string());
        if let Some(token) = token {
            head = head.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }

        // A timer can be made only inside the runtime.
        let in_time =
            async { tokio::time::timeout(timeout, exchange(*address, head, body)).await? };
        let Reply { status, json } = runtime
            .block_on(in_time)
            .with_context(|| format!("no answer from the admin port at {address}"))?;
        ensure!(
            status.is_success(),
            "{address} answered {status}: {}",
            json["error"].as_str().unwrap_or("is it the admin port?")
        );
        Ok(json)
    }
}

/// A proxy that listens on every address is reached by loopback.
fn reachable(listen: SocketAddr) -> SocketAddr {
    let mut address = listen;
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}

struct Reply {
    status: StatusCode,
    json: Value,
}

/// One request, on a connection of its own.
async fn exchange(address: SocketAddr, head: Builder, body: String) -> anyhow::Result<Reply> {
    let stream = TcpStream::connect(address).await?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let response = sender.send_request(head.body(body)?).await?;
    let status = response.status();
    let body = Limited::new(response.into_body(), LARGEST_BODY);
    let body = body.collect().await.map_err(anyhow::Error::from_boxed)?;
    let json = serde_json::from_slice(&body.to_bytes()).unwrap_or_default();
    Ok(Reply { status, json })
}
