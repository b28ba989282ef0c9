//! Everything at once: hits, misses, ranges, purges and reloads, with origins that stall, reset and lie about
//! lengths, and clients that vanish. `SOAK_SECONDS=600` turns the short seeded run into a long one.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::*;

const CONFIG: &str = "cache = { memory = '8MiB', disk = '40MiB' }\nlimits.body_timeout = '500ms'\nlog.rotate_size = '4MiB'";
const URLS: u64 = 400;
const STEPS_PER_CLIENT: u64 = 500;
const CLIENTS: usize = 8;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 4 << 20));

/// Each version of each URL has bytes of its own, and says in X-Version which it is.
fn body(url: u64, version: u64) -> &'static [u8] {
    let mut random = fastrand::Rng::with_seed(url << 32 | version);
    let largest = [100, 20_000, 300_000, 2_000_000][url as usize % 4];
    &NOISE[random.usize(..1 << 20)..][..random.usize(largest / 2..largest)]
}

fn unreliable_origin() -> Origin {
    let count = AtomicU64::new(0);
    Origin::new(move |request| {
        let url: u64 = request.target()[1..].parse().unwrap();
        let turn: u64 = count.fetch_add(1, Relaxed);
        let version = turn / 300;
        let mut random = fastrand::Rng::with_seed(turn);
        let bytes = body(url, version);
        let reply = match url / 4 % 5 {
            0 => fresh(bytes),
            1 => fresh(bytes).chunked(),
            2 => file(request, bytes, &version.to_string()).with("Cache-Control: s-maxage=1"),
            3 => file(request, bytes, &version.to_string()).with("Cache-Control: no-store"),
            _ => file(request, bytes, &version.to_string()),
        };
        let reply = reply.with(&format!("X-Version: {version}"));
        let somewhere = random.usize(..bytes.len());
        match random.u8(..100) {
            0..3 => hang_up(),
            3..8 => reply.cut_after(somewhere),
            8 => reply.pausing_at(somewhere, &opening_later()),
            9 | 10 => raw([
                format!(
                    "HTTP/1.1 200 OK\r\nCache-Control: max-age=9\r\nX-Version: {version}\r\nContent-Length: {}\r\n\r\n",
                    bytes.len() + 1
                )
                .as_bytes(),
                bytes,
            ]
            .concat()),
            _ => reply,
        }
    })
}

/// Later than the proxy waits.
fn opening_later() -> Gate {
    let gate = Gate::default();
    let opener = gate.clone();
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_secs(1));
        opener.open();
    });
    gate
}

/// Whether a whole response came. One that came must be right.
fn step(proxy: &Proxy, origin: &Origin, random: &mut fastrand::Rng) -> bool {
    let url = random.u64(..URLS).min(random.u64(..URLS));
    let target = origin.url(&format!("/{url}"));
    let start = random.usize(..body(url, 0).len() / 2);
    let range = format!("Range: bytes={start}-{}", start + random.usize(..600_000));
    let response = match random.u16(..1000) {
        0..20 => {
            let purge = format!("{{\"prefix\": \"{target}\"}}");
            let mut admin = Wire::to(proxy.admin);
            admin
                .ask(
                    "POST /api/purge",
                    &format!("Content-Length: {}", purge.len()),
                )
                .send(purge);
            return admin.response().status() == 200;
        }
        20..24 => {
            proxy.signal(rustix::process::Signal::HUP);
            return true;
        }
        24..120 => {
            return !proxy
                .connect()
                .ask(&format!("GET {target}"), "Connection: close")
                .bytes(start + 1)
                .is_empty();
        }
        120..150 => proxy.get_with(target, "Cache-Control: no-cache"),
        150..500 => proxy.get_with(target, &range),
        _ => proxy.get(target),
    };
    if !response.is_whole || response.status() >= 500 {
        return false;
    }
    let whole = body(url, response.header("x-version").parse().unwrap());
    let expected = if response.status() == 206 {
        &whole[start..][..response.body.len()]
    } else {
        whole
    };
    assert!(
        response.body == expected,
        "wrong body for /{url}: {} {:?}",
        response.first_line,
        response.fields
    );
    true
}

#[test]
fn no_body_is_wrong_and_nothing_is_left_behind() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let origin = unreliable_origin();
    let proxy = Proxy::with(CONFIG);
    let end = Instant::now() + Duration::from_secs(seconds);
    let descriptors =
        || std::fs::read_dir(format!("/proc/{}/fd", proxy.pid())).map_or(0, Iterator::count);
    let resident = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", proxy.pid())).unwrap_or_default();
        status
            .lines()
            .find(|line| line.starts_with("VmRSS"))
            .unwrap_or_default()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    println!("at rest {}", resident());
    let tasks_before = proxy.metric("tasks");
    let descriptors_before = descriptors();

    let counts = at_once(CLIENTS, |client| {
        let mut random = fastrand::Rng::with_seed(client as u64);
        let steps = (1..).take_while(|&step| step <= STEPS_PER_CLIENT || Instant::now() < end);
        steps.fold((0, 0), |(_, whole), count| {
            if client == 0 && count % (10 * STEPS_PER_CLIENT) == STEPS_PER_CLIENT {
                println!("after {count} steps of each client: {}", resident());
            }
            (count, whole + u64::from(step(&proxy, &origin, &mut random)))
        })
    });

    let (steps, whole) = counts
        .iter()
        .fold((0, 0), |sums, count| (sums.0 + count.0, sums.1 + count.1));
    assert!(
        whole * 100 > steps * 85 && proxy.stats()["hits"].as_u64().unwrap() > steps / 10,
        "{whole} of {steps}"
    );
    eventually("tasks and descriptors are back at their baseline", || {
        // A reload closes the pooled connections.
        proxy.reload(CONFIG);
        let tasks = proxy.metric("tasks");
        let open = descriptors();
        println!(
            "{tasks} tasks, from {tasks_before}; {open} descriptors, from {descriptors_before}"
        );
        tasks <= tasks_before && open <= descriptors_before
    });
    // The proxy gives memory back in a lull.
    std::thread::sleep(Duration::from_secs(seconds.min(25)));
    println!(
        "{steps} steps, {whole} answered whole, {} hits; at the end {}",
        proxy.stats()["hits"],
        resident()
    );
}
