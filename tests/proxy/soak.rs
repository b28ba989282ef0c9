//! Everything at once: hits, misses, ranges, uploads, layers, purges and reloads, over HTTP/1 and
//! HTTP/2, with interception, pacing, a list, rules, a rate, a quota and retraining.
//! Origins stall, reset, lie about lengths, code each range by itself, refuse streams and send
//! GOAWAY, and clients vanish. `SOAK_SECONDS=600` turns the short seeded run into a long one.

use std::collections::HashSet;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use crate::downloads::digest;
use crate::support::http2::{REFUSED_STREAM, reset};
use crate::support::tls::{HTTP1, HTTP2, Site};
use crate::support::*;

const URLS: u64 = 400;
const LAYERS: u64 = 24;
const STEPS_PER_CLIENT: u64 = 500;
const CLIENTS: usize = 8;

/// What the coding puts in front of whatever it is given.
const CODED: &[u8] = b"coded:";

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 4 << 20));

/// Each version of each URL has bytes of its own, and says in X-Version which it is.
fn body(url: u64, version: u64) -> &'static [u8] {
    let mut random = fastrand::Rng::with_seed(url << 32 | version);
    let largest = [100, 20_000, 300_000, 2_000_000][url as usize % 4];
    &NOISE[random.usize(..1 << 20)..][..random.usize(largest / 2..largest)]
}

/// Loopback is never paced, so the plain origin is reached as a parent.
fn config(origin: &Origin, site: &Site, list: &Path) -> String {
    format!(
        "{}cache = {{ memory = '8MiB', disk = '40MiB' }}
         limits.body_timeout = '500ms'
         log.rotate_size = '4MiB'
         learn.interval = '5s'
         https.intercept = ['site.test']
         upstream.parent = '{}'
         upstream.parent_bypass = ['site.test']
         link.rate = '400Mbit'
         access.deny_lists = [{list:?}]
         access.rules = [{{ name = 'all', rate = '2000Mbit', daily_quota = '1000GB' }}]",
        site.settings(),
        origin.url("")
    )
}

/// By digest. Layers never change.
static LAYER_BODIES: LazyLock<Vec<(String, &[u8])>> = LazyLock::new(|| {
    let bodies = (0..LAYERS).map(|number| body(number, u32::MAX.into()));
    bodies.map(|bytes| (digest(bytes), bytes)).collect()
});

fn unreliable_origin() -> Origin {
    let count = AtomicU64::new(0);
    let uploads = Mutex::new(HashSet::new());
    Origin::new(move |request| {
        let turn: u64 = count.fetch_add(1, Relaxed);
        let mut random = fastrand::Rng::with_seed(turn);
        if request.header("x-came-by") == "h2" && random.u8(..100) < 5 {
            return reset(REFUSED_STREAM);
        }
        if request.method() == "POST" {
            let is_first = uploads.lock().unwrap().insert(request.target().to_owned());
            return if is_first {
                ok(&request.body)
            } else {
                ok("it came twice")
            };
        }
        let name = request.target().rsplit('/').next().unwrap();
        if let Some((_, bytes)) = LAYER_BODIES.iter().find(|(digest, _)| digest == name) {
            let reply = file(request, bytes, name);
            return match random.u8(..100) {
                0..3 => hang_up(),
                3..10 if request.method() == "GET" => reply.cut_after(random.usize(..bytes.len())),
                _ => reply,
            };
        }
        let url: u64 = name.parse().unwrap();
        let version = turn / 300;
        let bytes = body(url, version);
        let reply = match url / 4 % 7 {
            0 => fresh(bytes),
            1 => fresh(bytes).chunked(),
            2 => file(request, bytes, &version.to_string()).with("Cache-Control: s-maxage=1"),
            3 => file(request, bytes, &version.to_string()).with("Cache-Control: no-store"),
            4 => coded_after_cutting(request, bytes, version),
            5 => compressed_on_request(request, bytes, version),
            _ => file(request, bytes, &version.to_string()),
        };
        let reply = reply.with(&format!("X-Version: {version}"));
        let somewhere = random.usize(..bytes.len());
        match random.u8(..100) {
            0..3 => hang_up(),
            3..8 => reply.cut_after(somewhere),
            8 => reply.pausing_at(somewhere, &opening_later()),
            9 | 10 => overstated(bytes, version),
            _ => reply,
        }
    })
}

/// The soak's clients ask for no coding, so the proxy has to undo it.
fn compressed_on_request(request: &Message, bytes: &[u8], version: u64) -> Reply {
    let reply = if request.header("accept-encoding") == "gzip" {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(bytes).unwrap();
        file(
            request,
            &encoder.finish().unwrap(),
            &format!("{version}-gzip"),
        )
        .with("Content-Encoding: gzip")
    } else {
        file(request, bytes, &version.to_string())
    };
    reply.with("Content-Type: text/plain | Vary: Accept-Encoding")
}

fn coded_after_cutting(request: &Message, bytes: &[u8], version: u64) -> Reply {
    let reply = file(request, bytes, &version.to_string());
    let reply = match reply.code() {
        Some(200) => reply,
        Some(206) => reply.with("X-Piece: 1"),
        _ => return reply,
    };
    reply
        .coded_with(CODED)
        .with("Content-Encoding: x-coded")
        .chunked()
}

/// Promises one byte more than it has, and admits that in a field which the proxy passes on.
fn overstated(bytes: &[u8], version: u64) -> Reply {
    let fields = field_lines(&format!(
        "Cache-Control: max-age=9 | X-Version: {version} | X-Overstated: 1 | Content-Length: {}",
        bytes.len() + 1
    ));
    raw([format!("HTTP/1.1 200 OK\r\n{fields}\r\n").as_bytes(), bytes].concat())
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

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// A whole 200.
    Body,
    /// A whole 206.
    Part,
    /// A purge, a reload or a client that vanished.
    Disturbance,
    Upload,
    Layer,
    Failure,
}

/// None may fail, reach the origin twice, or differ by a byte.
fn upload(proxy: &Proxy, site: &Site, random: &mut fastrand::Rng) -> Outcome {
    let largest = [10, 20_000, 900_000][random.usize(..3)];
    let sent = &NOISE[random.usize(..1 << 20)..][..random.usize(..largest)];
    let target = site.url(&format!("/upload/{}", random.u128(..)));
    let mut wire = proxy.connect();
    wire.ask(
        &format!("POST {target}"),
        &format!("Content-Length: {}", sent.len()),
    )
    .send(sent);
    let response = wire.response();
    assert!(
        response.body == sent,
        "{} bytes: {} {:.600}",
        sent.len(),
        response.first_line,
        response.text()
    );
    Outcome::Upload
}

fn pull(proxy: &Proxy, origin: &Origin, random: &mut fastrand::Rng) -> Outcome {
    let (digest, bytes) = random.choice(LAYER_BODIES.iter()).unwrap();
    let response = proxy.get(origin.url(&format!("/v2/app{}/blobs/{digest}", random.u8(..3))));
    match response.status() {
        200 => assert!(
            bytes.starts_with(&response.body),
            "wrong bytes for {digest}"
        ),
        0 | 502 | 504 => return Outcome::Failure,
        _ => panic!("{} for {digest}", response.first_line),
    }
    assert_eq!(response.is_whole, response.body.len() == bytes.len());
    if response.is_whole {
        Outcome::Layer
    } else {
        Outcome::Failure
    }
}

fn step(proxy: &Proxy, origin: &Origin, site: &Site, random: &mut fastrand::Rng) -> Outcome {
    let url = random.u64(..URLS).min(random.u64(..URLS));
    let path = format!("/{url}");
    let target = if random.bool() {
        origin.url(&path)
    } else {
        site.url(&path)
    };
    // Every version is longer than this, so no range is unsatisfiable.
    let start = random.usize(..body(url, 0).len() / 2);
    let last = start + random.usize(..600_000);
    match random.u16(..1000) {
        0..20 => {
            let purge = format!("{{\"prefix\": \"{target}\"}}");
            let mut admin = Wire::to(proxy.admin);
            admin
                .ask(
                    "POST /api/purge",
                    &format!("Content-Length: {}", purge.len()),
                )
                .send(purge);
            assert_eq!(admin.response().status(), 200);
            Outcome::Disturbance
        }
        20..24 => {
            proxy.signal(rustix::process::Signal::HUP);
            Outcome::Disturbance
        }
        24..120 => {
            let mut wire = proxy.connect();
            wire.ask(&format!("GET {target}"), "Connection: close");
            if wire.bytes(start + 1).is_empty() {
                Outcome::Failure
            } else {
                Outcome::Disturbance
            }
        }
        120..150 => check(
            &proxy.get_with(target, "Cache-Control: no-cache"),
            url,
            None,
        ),
        150..500 => {
            let response = proxy.get_with(target, &format!("Range: bytes={start}-{last}"));
            check(&response, url, Some(start..last + 1))
        }
        500..600 => upload(proxy, site, random),
        600..660 => pull(proxy, origin, random),
        660..700 => check(&site.get(proxy, &path), url, None),
        700..705 => {
            assert_eq!(proxy.get("http://other.test/").status(), 403);
            Outcome::Disturbance
        }
        _ => check(&proxy.get(target), url, None),
    }
}

/// A response may fail or break off, but its head and every byte that came must be right.
fn check(response: &Message, url: u64, asked: Option<Range<usize>>) -> Outcome {
    let context = format!(
        "/{url} {asked:?}: {} {:?}",
        response.first_line, response.fields
    );
    match response.status() {
        200 | 206 => {}
        // The connection ended before a head came.
        0 if response.first_line.is_empty() => return Outcome::Failure,
        502 | 504 => return Outcome::Failure,
        _ => panic!("wrong status for {context}"),
    }
    let plain = body(url, response.header("x-version").parse().expect(&context));
    // A piece is the origin's own answer to a range. Any other range is cut from the coded whole.
    let is_piece = response.header("x-piece") == "1";
    let is_coded = response.header("content-encoding") == "x-coded";
    let coded = (is_coded && !is_piece).then(|| [CODED, plain].concat());
    let whole = coded.as_deref().unwrap_or(plain);
    let length = whole.len() + usize::from(response.header("x-overstated") == "1");

    let is_part = response.status() == 206;
    let mut span = 0..length;
    let mut content_range = String::new();
    if is_part {
        let asked = asked.unwrap_or_else(|| panic!("a part that nobody asked for: {context}"));
        span = asked.start..asked.end.min(length);
        content_range = format!("bytes {}-{}/{length}", span.start, span.end - 1);
    }
    assert_eq!(response.header("content-range"), content_range, "{context}");
    assert!(
        is_part || !is_piece,
        "a piece was taken for the whole: {context}"
    );
    let prefix = if is_piece { CODED } else { b"" };
    let size = prefix.len() + span.len();
    if response.header("transfer-encoding") != "chunked" {
        assert_eq!(
            response.header("content-length"),
            size.to_string(),
            "{context}"
        );
    }
    let expected = [prefix, &whole[span.start..span.end.min(whole.len())]].concat();
    assert!(
        expected.starts_with(&response.body),
        "wrong bytes for {context}"
    );

    if !response.is_whole {
        return Outcome::Failure;
    }
    assert_eq!(response.body.len(), size, "{context}");
    if is_part {
        Outcome::Part
    } else {
        Outcome::Body
    }
}

#[test]
fn no_body_is_wrong_and_nothing_is_left_behind() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let origin = unreliable_origin();
    let site = Site::offering(&[HTTP2, HTTP1], unreliable_origin());
    site.front.requests_per_connection.store(15, Relaxed);
    let mut list = tempfile::NamedTempFile::new().unwrap();
    writeln!(list, "other.test").unwrap();
    let config = config(&origin, &site, list.path());
    let proxy = Proxy::with(&config);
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
    assert!(descriptors_before > 0 || !cfg!(target_os = "linux"));

    let outcomes = at_once(CLIENTS, |client| {
        let mut random = fastrand::Rng::with_seed(client as u64);
        let mut outcomes = Vec::new();
        for count in (1..).take_while(|&count| count <= STEPS_PER_CLIENT || Instant::now() < end) {
            if client == 0 && count % (10 * STEPS_PER_CLIENT) == STEPS_PER_CLIENT {
                println!("after {count} steps of each client: {}", resident());
            }
            outcomes.push(step(&proxy, &origin, &site, &mut random));
        }
        outcomes
    })
    .concat();

    let count = |wanted| {
        outcomes
            .iter()
            .filter(|&&outcome| outcome == wanted)
            .count()
    };
    let steps = outcomes.len();
    let whole = steps - count(Outcome::Failure);
    let parts = count(Outcome::Part);
    assert!(whole * 100 > steps * 85, "{whole} of {steps}");
    // A 200 is a right answer to a range, but a proxy that gave nothing else would go unchecked.
    assert!(parts > steps / 10, "{parts} parts in {steps}");
    assert!(count(Outcome::Upload) > steps / 20);
    assert!(count(Outcome::Layer) > steps / 40);
    assert!(
        site.front.dropped_streams.load(Relaxed) > 10,
        "no request crossed a GOAWAY"
    );
    assert!(proxy.stats()["hits"].as_u64().unwrap() > steps as u64 / 10);
    eventually("no request is left unfinished", || {
        proxy.metric("unfinished") == 0
    });
    eventually("tasks and descriptors are back at their baseline", || {
        // A reload closes the pooled connections.
        proxy.reload(&config);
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
        "{steps} steps, {whole} answered whole, {parts} parts, {} hits; at the end {}",
        proxy.stats()["hits"],
        resident()
    );
}
