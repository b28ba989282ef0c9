//! The dashboard, as a browser shows it.

use serde_json::{Value, json};

use crate::browser::Browser;
use crate::support::*;

const MARKUP: &str = "<img/id=injected/src=x>";

fn visit(proxy: &Proxy) -> Browser {
    let mut browser = Browser::open(&format!("http://{}/", proxy.admin));
    browser.await_text("state", "Live");
    browser
}

fn look_up(browser: &mut Browser, url: &str) {
    browser.run(&format!(
        "document.getElementById('url').value = {}",
        json!(url)
    ));
    browser.run("document.querySelector('#lookup button').click()");
}

/// Gives the proxy a model in which every site and page of the first client has this label.
fn install_model(proxy: &Proxy, label: &str) {
    let mut model: Value = serde_json::from_str(include_str!("../fixtures/model-v1.json")).unwrap();
    for cluster in model["habits"]["10.0.0.1"]["clusters"]
        .as_array_mut()
        .unwrap()
    {
        cluster["site"] = label.into();
        cluster["nodes"]
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .for_each(|node| node["label"] = label.into());
    }
    std::fs::write(proxy.data("new.json"), model.to_string()).unwrap();
    std::fs::rename(proxy.data("new.json"), proxy.data("model.json")).unwrap();
}

#[test]
fn the_page_may_load_nothing_from_elsewhere() {
    let page = Proxy::start().admin_get("/");

    assert_eq!(page.header("content-type"), "text/html; charset=utf-8");
    let policy = page.header("content-security-policy");
    assert!(policy.starts_with("default-src 'self';"));
    // A later directive would override the default.
    for source in policy
        .split(';')
        .flat_map(|directive| directive.split_whitespace().skip(1))
    {
        assert!(["'self'", "'none'", "data:"].contains(&source), "{policy}");
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_first_visit_explains_the_set_up_and_then_gives_way_to_live_figures() {
    let origin = Origin::replying([
        fresh([0; 2048]),
        ok([0; 2048]).with("Cache-Control: private"),
    ]);
    let mut proxy = Proxy::start();
    let mut browser = visit(&proxy);
    browser.await_text("welcome", &format!("http://{}/proxy.pac", proxy.address));

    for path in ["/a", "/a", "/a", "/a", "/b"] {
        proxy.get(origin.url(path));
    }
    install_model(&proxy, "http://site.test");

    for (id, words) in [
        ("hit-ratio", "60.0%"),
        ("byte-detail", "6 KiB of 10 KiB"),
        ("saved-bytes", "6 KiB"),
        ("shadow", "LRU 60.0%"),
        ("tiers", "1 in memory, 1 on disk"),
        ("top-hosts", "127.0.0.1"),
        ("top-clients", "127.0.0.1"),
        ("uncached", "The origin said private"),
        ("learning", "Model trained"),
        ("graph", "site.test"),
        ("ratio-chart", "100%"),
        ("traffic-chart", "From origins"),
    ] {
        browser.await_text(id, words);
    }
    assert_eq!(
        browser.run("document.getElementById('welcome').checkVisibility()"),
        false
    );
    assert_eq!(
        browser.run("/NaN|undefined|Infinity/.test(document.body.innerHTML)"),
        false
    );

    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    assert_eq!(
        browser.run("innerWidth == 360 && document.documentElement.scrollWidth <= 360"),
        true
    );
    assert_eq!(browser.complaints, [Value::Null; 0]);

    proxy.stop();
    browser.await_text("state", "No answer");
}

#[test]
#[ignore = "needs chromium"]
fn with_the_token_a_url_can_be_looked_up_and_purged() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::with("admin.token = 'open-sesame'");
    let url = origin.url("/a?b=1&c=%20+");
    proxy.get(&url);
    let mut browser = Browser::open(&format!("http://anyone:open-sesame@{}/", proxy.admin));
    browser.await_text("state", "Live");

    look_up(&mut browser, &url);
    browser.await_text("object", "max-age=3600");
    browser.run("document.getElementById('purge').click()");
    browser.await_text("object", "Purged 1 object");
    look_up(&mut browser, &url);
    browser.await_text("object", "Not stored");

    assert!(!proxy.get(&url).is_hit());
}

#[test]
#[ignore = "needs chromium"]
fn markup_in_urls_fields_and_site_names_stays_text() {
    let origin = Origin::replying([fresh("x").with(&format!("X-Note: {MARKUP}"))]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/"));
    install_model(&proxy, MARKUP);
    let mut browser = visit(&proxy);

    for url in [origin.url("/"), origin.url(&format!("/{MARKUP}"))] {
        browser.run("document.getElementById('object').replaceChildren()");
        look_up(&mut browser, &url);
        browser.await_text("object", MARKUP);
    }
    browser.await_text("graph", MARKUP);
    browser.await_text("cluster", MARKUP);

    // No request with such a host gets as far as the figures, so the page is handed one.
    let mut stats = proxy.stats();
    stats["top_hosts"][0]["name"] = MARKUP.into();
    let script = format!(
        "import('./figures.js').then((figures) => (figures.showFigures({stats}), document.querySelector('td').textContent))"
    );
    let shown = browser.call(
        "Runtime.evaluate",
        json!({ "expression": script, "awaitPromise": true }),
    );
    assert_eq!(shown["result"]["value"], MARKUP);
    assert_eq!(
        browser.run("document.querySelectorAll('main img').length"),
        0
    );
}
