//! Public traces, replayed through the running proxy. Every host becomes a name under `.localhost`,
//! and every client an address in 127.0.0.0/8. Run with `--nocapture` to see the figures.

use std::collections::HashMap;
use std::io::Read;
use std::sync::{Arc, LazyLock};

use crate::support::*;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 64 << 20));

struct Visit {
    start_ms: u64,
    elapsed_ms: u64,
    client: String,
    url: String,
    size: usize,
}

struct Trace {
    visits: Vec<Visit>,
    unique_bytes: usize,
    _origin: Origin,
}

fn body(url: &str, size: usize) -> &'static [u8] {
    &NOISE[twox_hash::XxHash3_64::oneshot(url.as_bytes()) as usize % (1 << 20)..][..size]
}

impl Trace {
    fn read(name: &str) -> Self {
        let file = std::fs::File::open(format!(
            "{}/../shared/traces/{name}.log.gz",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap();
        let mut text = String::new();
        flate2::read::GzDecoder::new(file)
            .read_to_string(&mut text)
            .unwrap();

        let sizes = Arc::new(std::sync::OnceLock::<HashMap<String, usize>>::new());
        let known = sizes.clone();
        let origin = Origin::new(move |request| {
            let url = format!("http://{}{}", request.header("host"), request.target());
            fresh(body(&url, known.wait()[&url]))
        });
        let mut hosts = HashMap::new();
        let visit = |line: &str| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let (host, path) = fields[6]
                .trim_start_matches("http://")
                .split_once('/')
                .unwrap_or_default();
            let count = hosts.len();
            let url = format!(
                "http://h{}.localhost:{}/{path}",
                hosts.entry(host.to_owned()).or_insert(count),
                origin.address.port()
            );
            let end_ms: u64 = fields[0].replace('.', "").parse().unwrap();
            let elapsed_ms: u64 = fields[1].parse().unwrap();
            let client = fields[2].replacen("10.0.", "127.1.", 1);
            Visit {
                start_ms: end_ms - elapsed_ms,
                elapsed_ms,
                client,
                url,
                size: fields[4].parse().unwrap(),
            }
        };
        let mut visits: Vec<_> = text.lines().map(visit).collect();
        visits.sort_by_key(|visit| visit.start_ms);
        let sizes = sizes.get_or_init(|| {
            visits
                .iter()
                .map(|visit| (visit.url.clone(), visit.size))
                .collect()
        });
        Self {
            unique_bytes: sizes.values().sum(),
            visits,
            _origin: origin,
        }
    }

    fn cut(&self) -> usize {
        self.visits.len() * 7 / 10
    }

    /// Runs a command on the first `count` visits as a log, each `overhead` bytes larger.
    fn run(&self, command: &str, count: usize, overhead: usize, arguments: &[&str]) -> Vec<u8> {
        let line = |Visit {
                        start_ms,
                        elapsed_ms,
                        client,
                        url,
                        size,
                    }: &Visit| {
            let end = (start_ms + elapsed_ms) as f64 / 1000.0;
            format!(
                "{end:.3} {elapsed_ms} {client} TCP_MISS/200 {} GET {url} - HIER_DIRECT/- -\n",
                size + overhead
            )
        };
        let log = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &log,
            self.visits[..count].iter().map(line).collect::<String>(),
        )
        .unwrap();
        let output = forecache(&[&[command, log.path().to_str().unwrap()], arguments].concat());
        assert!(output.status.success(), "{output:?}");
        output.stdout
    }

    /// With a model of the first 70%, and without prefetching, which a replay at full speed leaves
    /// no time for.
    fn proxy(&self, policy: &str, bytes: usize) -> Proxy {
        let mut proxy = Proxy::with(&format!(
            "cache = {{ memory = {bytes}, disk = 0, policy = '{policy}' }}\nprefetch.predictor = 'none'"
        ));
        proxy.stop();
        self.run(
            "train",
            self.cut(),
            0,
            &["--out", proxy.data("model.json").to_str().unwrap()],
        );
        proxy.resume();
        proxy
    }
}

/// Checks every body, and gives the hit ratio in percent.
fn replay(proxy: &Proxy, visits: &[Visit]) -> f64 {
    let mut open: Option<(&str, Wire)> = None;
    let hits = visits.iter().filter(
        |Visit {
             client, url, size, ..
         }| {
            assert!(client.starts_with("127."));
            open.take_if(|(owner, _)| owner != client);
            let (_, wire) =
                open.get_or_insert_with(|| (client, Wire::between(client, proxy.address)));
            let response = wire.ask(&format!("GET {url}"), "").response();
            assert!(
                response.is_whole && response.body == body(url, *size),
                "{url}: {}",
                response.first_line
            );
            response.is_hit()
        },
    );
    100.0 * hits.count() as f64 / visits.len() as f64
}

#[test]
#[ignore = "needs ../shared"]
fn the_end_of_a_lans_trace_comes_back_intact_and_learning_beats_lru() {
    let trace = Trace::read("bu");

    let [lru, published, ours] = ["lru", "svm-lru", "two-tier"].map(|policy| {
        replay(
            &trace.proxy(policy, trace.unique_bytes / 50),
            &trace.visits[trace.cut()..],
        )
    });

    println!(
        "hit ratio from a cold start: lru {lru:.1}, svm-lru {published:.1}, two-tier {ours:.1}"
    );
    assert!(lru < published && published < ours);
}

#[test]
#[ignore = "needs ../shared"]
fn the_running_proxy_gets_the_simulators_hit_ratio() {
    let trace = Trace::read("epa");
    let bytes = trace.unique_bytes / 50;
    let probe = trace.proxy("lru", trace.unique_bytes);
    let first = &trace.visits[..300];
    replay(&probe, first);
    let sizes: HashMap<_, _> = first.iter().map(|visit| (&visit.url, visit.size)).collect();
    let held = (probe.metric("short_term_bytes") + probe.metric("long_term_bytes")) as usize;
    let overhead = (held - sizes.values().sum::<usize>()) / sizes.len();

    for policy in ["lru", "gdsf", "two-tier"] {
        let proxy = trace.proxy(policy, bytes);
        replay(&proxy, &trace.visits[..trace.cut()]);
        let live = replay(&proxy, &trace.visits[trace.cut()..]);

        let arguments = [
            "--json",
            "--policy",
            policy,
            "--prefetch",
            "none",
            "--sizes",
            &format!("{bytes}B"),
        ];
        let rows: serde_json::Value = serde_json::from_slice(&trace.run(
            "simulate",
            trace.visits.len(),
            overhead,
            &arguments,
        ))
        .unwrap();
        let simulated = 100.0 * rows[0]["hit_ratio"].as_f64().unwrap();
        println!(
            "{policy}: live {live:.1}, simulated {simulated:.1}, with {overhead} bytes of overhead an object"
        );
        assert!((live - simulated).abs() <= 2.0, "{policy}");
    }
}
