//! Large objects on a slow path to Redis.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::servers::*;
use crate::support::*;

const LARGE: usize = 2 << 20;

/// A relay on which a connection that has carried much goes on byte by byte, until it is widened.
#[derive(Default)]
struct Narrows {
    has_slowed: AtomicBool,
    is_wide: AtomicBool,
}

impl Narrows {
    fn before(redis: &Server) -> (Arc<Self>, SocketAddr) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = (Arc::new(Self::default()), listener.local_addr().unwrap());
        let narrows = relay.0.clone();
        let target = redis.address;
        thread::spawn(move || -> io::Result<()> {
            loop {
                let near = listener.accept()?.0;
                let far = TcpStream::connect(target)?;
                for (from, to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                    let narrows = narrows.clone();
                    thread::spawn(move || narrows.carry(from, to));
                }
            }
        });
        relay
    }

    fn carry(&self, mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = [0; 16 << 10];
        let mut carried = 0;
        loop {
            let mut most = buffer.len();
            if carried > LARGE / 2 && !self.is_wide.load(SeqCst) {
                self.has_slowed.store(true, SeqCst);
                thread::sleep(Duration::from_millis(20));
                most = 1;
            }
            let count = from.read(&mut buffer[..most])?;
            if count == 0 {
                return to.shutdown(Shutdown::Write);
            }
            to.write_all(&buffer[..count])?;
            carried += count;
        }
    }

    fn await_slowing(&self) {
        eventually("the object is on its way", || self.has_slowed.load(SeqCst));
    }
}

fn origin() -> Origin {
    Origin::new(|request| match request.target() {
        "/small" => fresh("small"),
        _ => fresh(noise(1, LARGE)),
    })
}

#[test]
#[ignore = "needs redis-server"]
fn a_slow_read_is_a_hit_and_holds_nothing_else_up() {
    let origin = origin();
    let redis = Server::redis(free_address());
    let (narrows, relay) = Narrows::before(&redis);
    let near = node(redis.address, "");
    let far = node(relay, "");
    near.get(origin.url("/large"));
    near.get(origin.url("/small"));
    redis.await_objects(2);

    let mut client = far.connect();
    client.ask(&format!("GET {}", origin.url("/large")), "");
    narrows.await_slowing();
    assert!(far.get(origin.url("/small")).is_hit());
    far.purge(&[&origin.url("/small")]);
    redis.await_objects(1);
    redis.await_heartbeats(8);
    narrows.is_wide.store(true, SeqCst);

    let large = client.response();
    assert!(large.is_hit() && large.body == noise(1, LARGE));
    assert_eq!(far.metric("shared_errors_total"), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_slow_write_arrives_unless_it_is_purged_and_holds_nothing_else_up() {
    let origin = origin();
    let redis = Server::redis(free_address());
    let (narrows, relay) = Narrows::before(&redis);
    let mut far = node(relay, "");

    far.get(origin.url("/purged"));
    narrows.await_slowing();
    far.get(origin.url("/large"));
    far.get(origin.url("/small"));
    redis.await_objects(1);
    far.purge(&[&origin.url("/purged")]);
    redis.await_heartbeats(4);
    assert_eq!(far.metric("shared_errors_total"), 0);
    narrows.is_wide.store(true, SeqCst);
    far.stop();

    let near = node(redis.address, "");
    let hits = ["/large", "/purged"].map(|path| near.get(origin.url(path)).is_hit());
    assert_eq!(hits, [true, false]);
}

#[test]
#[ignore = "needs redis-server"]
fn the_right_one_of_several_large_variants_is_found() {
    let redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    let origin = Origin::new(|request| {
        fresh(request.header("x-tongue").repeat(LARGE)).with("Vary: X-Tongue")
    });
    let url = origin.url("/");
    for tongue in ["a", "b", "c"] {
        first.get_with(&url, &format!("X-Tongue: {tongue}"));
    }
    let fields = || redis.run::<usize>(&format!("HLEN forecache:1:{url}"));
    eventually("Redis has the variants and their date", || fields() == 4);

    for tongue in ["a", "b", "c"] {
        let answer = second.get_with(&url, &format!("X-Tongue: {tongue}"));
        assert!(answer.is_hit() && answer.text() == tongue.repeat(LARGE));
    }
}
