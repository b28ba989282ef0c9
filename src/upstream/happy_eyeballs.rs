//! Races a host's addresses, alternating between IPv6 and IPv4 (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

/// The Connection Attempt Delay of §5.
const HEAD_START: Duration = Duration::from_millis(250);

/// The first connection to succeed. An attempt that fails lets the next start at once.
pub async fn race<T, F>(
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<(T, SocketAddr)>
where
    F: Future<Output = io::Result<T>>,
{
    let mut waiting = alternated(addresses).into_iter().peekable();
    let mut running = FuturesUnordered::new();
    let mut failure = io::Error::from(io::ErrorKind::AddrNotAvailable);
    loop {
        running.extend(waiting.next().map(|address| {
            let attempt = connect(address);
            async move { Ok::<_, io::Error>((attempt.await?, address)) }
        }));
        tokio::select! {
            finished = running.next() => match finished {
                Some(Ok(connected)) => return Ok(connected),
                // A refusal says more than the other family's "no route".
                Some(Err(_)) if failure.kind() == io::ErrorKind::ConnectionRefused => {}
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = tokio::time::sleep(HEAD_START), if waiting.peek().is_some() => {}
        }
    }
}

/// The resolver's first choice stays first (§4).
fn alternated(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let is_preferred = |address: &SocketAddr| address.is_ipv6() == addresses[0].is_ipv6();
    let (preferred, other): (Vec<_>, Vec<_>) = addresses.iter().copied().partition(is_preferred);
    let mut in_turn = Vec::with_capacity(addresses.len());
    for index in 0..addresses.len() {
        in_turn.extend(preferred.get(index));
        in_turn.extend(other.get(index));
    }
    in_turn
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn ipv4_wins_while_ipv6_hangs() {
        let addresses =
            ["[::2]:1", "[::3]:1", "[::4]:1", "127.0.0.1:1"].map(|text| text.parse().unwrap());
        let started = tokio::time::Instant::now();

        let connect = |address: SocketAddr| async move {
            if address.is_ipv6() {
                std::future::pending().await
            } else {
                Ok(())
            }
        };

        assert_eq!(race(&addresses, connect).await.unwrap().1, addresses[3]);
        assert_eq!(started.elapsed(), HEAD_START);
    }

    #[tokio::test(start_paused = true)]
    async fn a_family_that_fails_at_once_costs_no_time() {
        let addresses = ["[::2]:1", "127.0.0.1:1"].map(|text| text.parse().unwrap());
        let started = tokio::time::Instant::now();

        let connect = |address: SocketAddr| async move {
            if address.is_ipv6() {
                Err(io::ErrorKind::Unsupported.into())
            } else {
                Ok(())
            }
        };

        assert_eq!(race(&addresses, connect).await.unwrap().1, addresses[1]);
        assert_eq!(started.elapsed(), Duration::ZERO);
    }
}
