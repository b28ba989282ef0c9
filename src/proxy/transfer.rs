//! Carries a tunnel's bytes both ways, unread and unchanged.
//!
//! Each side's close is passed on by itself, so a client can finish sending and still be answered.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::meter::{Flow, Meter};
use super::splice::{self, Direction};
use super::state::Proxy;
use super::transaction::Transaction;
use crate::upstream::{Duplex, Pipe};

/// Splices where both sides are bare sockets. `early` is what the client sent before its answer.
pub async fn carry_socket(
    proxy: &Proxy,
    client: TcpStream,
    early: &[u8],
    origin: Pipe,
    transaction: &mut Transaction,
) {
    let Pipe::Direct(origin) = origin else {
        return carry(proxy, client, early, origin, transaction).await;
    };
    let meter = Meter::new(proxy, transaction);
    let up = async {
        splice::write_all(&origin, early, &meter.up).await?;
        splice::pump(&client, &origin, Direction::Up, &meter.up).await
    };
    let down = splice::pump(&client, &origin, Direction::Down, &meter.down);
    meter.run(up, down).await;
}

pub async fn carry(
    proxy: &Proxy,
    client: impl Duplex,
    early: &[u8],
    origin: Pipe,
    transaction: &mut Transaction,
) {
    let meter = Meter::new(proxy, transaction);
    let (from_client, to_client) = tokio::io::split(client);
    let (from_origin, to_origin) = tokio::io::split(origin.boxed());
    let up = copy(early.chain(from_client), to_origin, &meter.up);
    let down = copy(from_origin, to_client, &meter.down);
    meter.run(up, down).await;
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    flow: &Flow,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    // Many TLS peers close without saying so first. That too is passed on as an end.
    while let Ok(1..) = (&mut from)
        .take(flow.piece() as u64)
        .read_buf(&mut buffer)
        .await
    {
        to.write_all(&buffer).await?;
        to.flush().await?;
        flow.add(buffer.len());
        flow.pay(buffer.len()).await?;
        buffer.clear();
    }
    to.shutdown().await
}
