//! The admin port: its figures, purging, and who may use it.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::*;

fn post_purge(proxy: &Proxy, fields: &str, body: &str) -> Message {
    let mut wire = Wire::to(proxy.admin);
    wire.ask(
        "POST /api/purge",
        &format!(
            "Host: localhost | Content-Length: {} | {fields}",
            body.len()
        ),
    )
    .send(body);
    wire.response()
}

fn look_up(proxy: &Proxy, url: &str) -> Value {
    serde_json::from_slice(&proxy.admin_get(&format!("/api/object?url={url}")).body).unwrap()
}

#[test]
fn stats_history_and_metrics_count_the_same_traffic() {
    let origin = Origin::replying([
        fresh([0; 1000]),
        ok([0; 500]).with("Cache-Control: private"),
    ]);
    let proxy = Proxy::start();

    for path in ["/a", "/a", "/a", "/b"] {
        proxy.get(origin.url(path));
    }
    eventually("the learner has seen all", || {
        proxy.stats()["shadow"]["requests"] == 4
    });

    let stats = proxy.stats();
    let history: Value =
        serde_json::from_slice(&proxy.admin_get("/api/history?minutes=1").body).unwrap();
    let latest = history["points"].as_array().unwrap().last().unwrap();
    for (name, total) in [
        ("requests", 4),
        ("hits", 2),
        ("bytes", 3500),
        ("hit_bytes", 2000),
    ] {
        for figures in [
            &stats,
            latest,
            &stats["top_hosts"][0],
            &stats["top_clients"][0],
            &stats["shadow"],
        ] {
            assert_eq!(figures[name], total, "{name} in {figures}");
        }
    }
    assert_eq!(
        [
            &stats["hit_ratio"],
            &stats["saved_bytes"],
            &stats["shadow"]["lru_hits"]
        ],
        [&json!(0.5), &json!(2000), &json!(2)]
    );
    assert_eq!(proxy.metric("requests_total{result=\"miss\"}"), 2);
    assert_eq!(proxy.metric("uncached_total{reason=\"private\"}"), 1);
    assert_eq!(proxy.metric("origin_bytes_total"), 1500);
    assert!(proxy.admin_get("/metrics").text().ends_with("\n# EOF\n"));
}

#[test]
fn tunnels_are_counted_apart_from_the_ratios() {
    let origin = Origin::replying([fresh([0; 1000])]);
    let proxy = Proxy::start();

    proxy.tunnel(origin.address).ask("GET /", "").response();

    eventually("the tunnel is counted", || proxy.stats()["tunnels"] == 1);
    let stats = proxy.stats();
    assert_eq!(
        [&stats["requests"], &stats["tunnel_share"]],
        [&json!(0), &json!(1.0)]
    );
}

#[test]
fn the_manual_names_every_metric_and_every_field_of_the_stats() {
    let manual = include_str!("../../docs/admin.md");
    let proxy = Proxy::start();
    let metrics = proxy.admin_get("/metrics").text();
    let stats = proxy.stats();

    let metrics = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("forecache_")?.split([' ', '{']).next());
    let names: Vec<_> = metrics
        .chain(stats.as_object().unwrap().keys().map(String::as_str))
        .collect();

    assert!(names.contains(&"reloads_total"));
    let missing: Vec<_> = names
        .iter()
        .filter(|name| !manual.contains(&format!("`{name}`")))
        .collect();
    assert!(missing.is_empty(), "docs/admin.md lacks {missing:?}");
}

#[test]
fn a_lookup_says_whether_and_why_a_url_is_stored() {
    let origin = Origin::replying([fresh("body"), ok("mine").with("Cache-Control: no-store")]);
    let proxy = Proxy::start();
    let [kept, refused, unseen] = ["/kept", "/refused", "/unseen"].map(|path| origin.url(path));

    proxy.get(&kept);
    proxy.get(&refused);

    let copy = &look_up(&proxy, &kept)["copies"][0];
    assert_eq!(
        [&copy["size"], &copy["lifetime_seconds"], &copy["is_fresh"]],
        [&json!(4), &json!(3600), &json!(true)]
    );
    assert_eq!(
        look_up(&proxy, &refused)["not_stored"]["reason"],
        "no-store"
    );
    assert_eq!(
        look_up(&proxy, &unseen),
        json!({ "key": unseen, "stored": false, "copies": [], "not_stored": null })
    );
}

#[test]
fn a_purge_takes_a_url_a_prefix_or_everything_and_nothing_more() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::start();
    let urls = ["/a", "/ab", "/dir/1", "/dir/2", "/other"].map(|path| origin.url(path));
    let stored = || {
        urls.iter()
            .map(|url| look_up(&proxy, url)["stored"] == true)
            .collect::<Vec<_>>()
    };
    urls.iter().for_each(|url| drop(proxy.get(url)));

    assert_eq!(
        post_purge(&proxy, "", &json!({ "url": urls[0] }).to_string()).text(),
        "{\"purged\":1}\n"
    );
    assert_eq!(stored(), [false, true, true, true, true]);
    assert_eq!(
        proxy.purge(&["--prefix", &origin.url("/dir/")]),
        "purged 2 objects\n"
    );
    assert_eq!(stored(), [false, true, false, false, true]);
    assert_eq!(proxy.purge(&["--all"]), "purged 2 objects\n");
    assert_eq!(stored(), [false; 5]);
    assert!(!proxy.get(&urls[4]).is_hit());
}

#[test]
fn a_bad_request_is_explained_and_purges_nothing() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/"));

    let bodies = ["", "{}", r#"{"url":"x"}"#, r#"{"prefix":"/a"}"#];
    for body in bodies.into_iter().chain([
        r#"{"url":"http://a.test/","all":true}"#,
        r#"{"everything":true}"#,
    ]) {
        let answer = post_purge(&proxy, "", body);
        assert_eq!(
            (answer.status(), answer.text().contains("\"error\"")),
            (400, true),
            "{body}"
        );
    }
    for (path, status) in [
        ("/api/purge", 405),
        ("/api/object", 400),
        ("/api/object?url=%ff", 400),
        ("/../lock", 404),
    ] {
        assert_eq!(proxy.admin_get(path).status(), status, "{path}");
    }
    assert!(proxy.get(origin.url("/")).is_hit());
}

#[test]
fn the_health_command_succeeds_only_while_the_proxy_answers() {
    let proxy = Proxy::start();
    let is_healthy = |at: std::net::SocketAddr| {
        forecache(&["health", "--admin-listen", &at.to_string()])
            .status
            .success()
    };

    assert_eq!(
        [proxy.admin, proxy.address, dead_address()].map(is_healthy),
        [true, false, false]
    );
}

#[test]
fn off_loopback_the_admin_port_needs_a_token() {
    let exposed = ["check", "--set", "admin.listen=0.0.0.0:3129"];

    let refusal = forecache(&exposed);
    assert!(!refusal.status.success());
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("admin.token"));
    assert!(
        forecache(&[&exposed[..], &["--set", "admin.token=long-enough"]].concat())
            .status
            .success()
    );
}

#[test]
fn a_token_guards_all_but_the_health_check_even_from_loopback() {
    let proxy = Proxy::with("admin.token = 'open-sesame'");
    let status = |path: &str, fields: &str| {
        Wire::to(proxy.admin)
            .ask(&format!("GET {path}"), fields)
            .response()
            .status()
    };
    let basic = format!(
        "Authorization: Basic {}",
        BASE64_STANDARD.encode("anyone:open-sesame")
    );

    for path in ["/", "/metrics", "/api/stats", "/api/clusters"] {
        let fields = [
            "",
            "Authorization: Bearer open-sesam",
            "Authorization: Bearer open-sesame",
            &basic,
        ];
        assert_eq!(
            fields.map(|fields| status(path, fields)),
            [401, 401, 200, 200],
            "{path}"
        );
    }
    assert_eq!(status("/healthz", ""), 200);
    assert_eq!(post_purge(&proxy, "", r#"{"all":true}"#).status(), 401);
    assert_eq!(
        proxy.purge(&["--all", "--set", "admin.token=open-sesame"]),
        "purged 0 objects\n"
    );
}

#[test]
fn foreign_hosts_and_cross_site_posts_are_refused() {
    let proxy = Proxy::start();

    for (host, status) in [
        ("rebound.test", 403),
        ("localhost.rebound.test", 403),
        ("localhost:1", 200),
        ("[::1]", 200),
    ] {
        let answer = Wire::to(proxy.admin)
            .ask("GET /api/stats", &format!("Host: {host}"))
            .response();
        assert_eq!(answer.status(), status, "{host}");
    }
    for (fields, status) in [
        ("Origin: http://other.test", 403),
        ("Origin: http://localhost:8080", 403),
        ("Origin: null", 403),
        ("Sec-Fetch-Site: same-site", 403),
        (
            "Origin: http://localhost | Sec-Fetch-Site: same-origin",
            200,
        ),
    ] {
        assert_eq!(
            post_purge(&proxy, fields, r#"{"all":true}"#).status(),
            status,
            "{fields}"
        );
    }
}

#[test]
fn the_admin_port_cannot_be_reached_through_the_proxy() {
    let proxy = Proxy::with("upstream.hosts.'alias.test' = ['127.0.0.1']");

    for host in ["127.0.0.1", "alias.test", "[::ffff:127.0.0.1]"] {
        let site = format!("{host}:{}", proxy.admin.port());
        assert_eq!(
            proxy.get(format!("http://{site}/api/stats")).status(),
            403,
            "{host}"
        );
        assert_eq!(
            proxy
                .connect()
                .ask(&format!("CONNECT {site}"), "")
                .head()
                .status(),
            403,
            "{host}"
        );
    }
}
