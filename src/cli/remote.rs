//! `forecache purge` and `forecache health`, which ask a running proxy through its admin port.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use http::{Method, Request, header};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpStream;

use crate::config::ConfigArgs;

#[derive(clap::Args)]
struct Remote {
    #[command(flatten)]
    settings: ConfigArgs,
    /// The proxy's admin port [default: 127.0.0.1:3129]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct Purge {
    /// Remove this URL, with all its variants
    #[arg(group = "what")]
    url: Option<String>,
    /// Remove every URL that starts with this
    #[arg(long, group = "what", value_name = "P")]
    prefix: Option<String>,
    /// Remove everything
    #[arg(long, group = "what")]
    all: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub struct Health {
    #[command(flatten)]
    remote: Remote,
}

impl Purge {
    pub fn run(self) -> anyhow::Result<()> {
        let body = json!({ "url": self.url, "prefix": self.prefix, "all": self.all }).to_string();
        let answer = self
            .remote
            .ask(Method::POST, "/api/purge", body, Duration::from_secs(300))?;
        let count = answer["purged"]
            .as_u64()
            .context("that is not forecache's admin port")?;
        println!(
            "purged {count} {}",
            if count == 1 { "object" } else { "objects" }
        );
        Ok(())
    }
}

impl Health {
    pub fn run(self) -> anyhow::Result<()> {
        self.remote.ask(
            Method::GET,
            "/healthz",
            String::new(),
            Duration::from_secs(4),
        )?;
        println!("ok");
        Ok(())
    }
}

impl Remote {
    /// The answer's JSON, or null if it is something else.
    fn ask(
        &self,
        method: Method,
        path: &str,
        body: String,
        limit: Duration,
    ) -> anyhow::Result<Value> {
        let admin = self.settings.load()?.admin;
        let mut address = self.admin_listen.unwrap_or(admin.listen);
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, address.to_string());
        if let Some(token) = admin.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let exchange = async {
            let stream = TcpStream::connect(address).await?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            let (head, body) = sender.send_request(request.body(body)?).await?.into_parts();
            let body = Limited::new(body, 1 << 20)
                .collect()
                .await
                .map_err(anyhow::Error::from_boxed)?;
            anyhow::Ok((
                head.status,
                serde_json::from_slice::<Value>(&body.to_bytes()).unwrap_or_default(),
            ))
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let answered = runtime.block_on(async { tokio::time::timeout(limit, exchange).await? });
        let (status, answer) =
            answered.with_context(|| format!("no answer from the admin port at {address}"))?;
        ensure!(
            status.is_success(),
            "{address} answered {status}: {}",
            answer["error"].as_str().unwrap_or("is it the admin port?")
        );
        Ok(answer)
    }
}
