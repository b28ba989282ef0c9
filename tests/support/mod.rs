//! The harness for tests of the running proxy: the real binary, scripted origins and plain sockets,
//! all on loopback.

mod http;
pub mod http2;
pub mod machine;
mod origin;
pub mod program;
mod proxy;
pub mod tls;

use std::time::{Duration, Instant};

pub use self::http::*;
pub use self::origin::*;
pub use self::proxy::*;

/// Far longer than anything should take. It only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits for something that has no event to wait on.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Bytes that differ at every offset and for every seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Runs `count` clients at once.
pub fn at_once<T: Send>(count: usize, client: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let client = &client;
        let running: Vec<_> = (0..count)
            .map(|index| scope.spawn(move || client(index)))
            .collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}
