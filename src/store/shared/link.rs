//! One connection to the server, which is judged by its silence.
//!
//! The redis crate's own timeout covers a whole exchange, and so cannot tell a long answer from a
//! dead server.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, FromRedisValue, Pipeline, RedisError};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::settings::Settings;

/// However steadily the bytes come.
pub const LONGEST_EXCHANGE: Duration = Duration::from_secs(120);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Only the error's code, as the server's own words may quote a key with its query.
    #[error("the server answers {0}")]
    Refused(String),
    #[error("the server failed to answer")]
    Silent,
    #[error("{0}")]
    Broken(RedisError),
}

pub struct Link {
    connection: MultiplexedConnection,
    last_heard: Arc<Mutex<Instant>>,
    timeout: Duration,
    driver: AbortOnDropHandle<()>,
}

impl Link {
    pub async fn open(settings: &Settings) -> Result<Self, Failure> {
        timeout(settings.timeout, Self::dial(settings))
            .await
            .map_err(|_| Failure::Silent)?
            .map_err(Failure::Broken)
    }

    async fn dial(settings: &Settings) -> Result<Self, RedisError> {
        match settings.server.addr() {
            ConnectionAddr::Tcp(host, port) => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                Self::over(stream.into_split(), settings).await
            }
            ConnectionAddr::Unix(path) => {
                Self::over(UnixStream::connect(path).await?.into_split(), settings).await
            }
            _ => Err(io::Error::other("TLS is not supported").into()),
        }
    }

    async fn over<R, W>((reader, writer): (R, W), settings: &Settings) -> Result<Self, RedisError>
    where
        R: AsyncRead + Unpin + Send + 'static,
        W: AsyncWrite + Unpin + Send + 'static,
    {
        let last_heard = Arc::new(Mutex::new(Instant::now()));
        let reader = Watched {
            reader,
            last_heard: last_heard.clone(),
        };
        let (connection, driver) = MultiplexedConnection::new_with_config(
            settings.server.redis_settings(),
            tokio::io::join(reader, writer),
            AsyncConnectionConfig::new().set_response_timeout(None),
        )
        .await?;
        Ok(Self {
            connection,
            last_heard,
            timeout: settings.timeout,
            driver: AbortOnDropHandle::new(tokio::spawn(driver)),
        })
    }

    /// Whether the server is unlikely to have dropped it, nor anything on the way to have forgotten
    /// it.
    pub fn is_worth_reusing(&self) -> bool {
        const LONGEST_REST: Duration = Duration::from_secs(30);
        !self.driver.is_finished() && self.last_heard.lock().elapsed() < LONGEST_REST
    }

    pub async fn ask<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, Failure> {
        self.ask_patiently(commands, Duration::ZERO).await
    }

    /// For commands that the server has reason to leave unanswered for `grace`.
    pub async fn ask_patiently<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
        grace: Duration,
    ) -> Result<T, Failure> {
        let began = Instant::now();
        let patience = self.timeout.saturating_add(grace);
        let mut connection = self.connection.clone();
        let mut answer = pin!(commands.query_async(&mut connection));
        let mut left = patience;
        loop {
            if let Ok(answer) = timeout(left, &mut answer).await {
                return answer.map_err(Failure::of);
            }
            left = patience.saturating_sub(self.last_heard.lock().elapsed());
            if left.is_zero() || began.elapsed() > LONGEST_EXCHANGE {
                return Err(Failure::Silent);
            }
        }
    }
}

impl Failure {
    fn of(error: RedisError) -> Self {
        // `RedisError::code` would give EXECABORT for a transaction, and hide the reason.
        let refusals = error.clone().into_server_errors();
        match refusals.as_deref().and_then(<[_]>::first) {
            Some((_, refusal)) => Self::Refused(refusal.code().to_owned()),
            None => Self::Broken(error),
        }
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused(_))
    }
}

/// Notes when bytes arrive. That bytes leave shows nothing, as a frozen server's kernel takes them.
struct Watched<R> {
    reader: R,
    last_heard: Arc<Mutex<Instant>>,
}

impl<R: AsyncRead + Unpin> AsyncRead for Watched<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.reader).poll_read(context, buffer);
        if read.is_ready() {
            *self.last_heard.lock() = Instant::now();
        }
        read
    }
}
