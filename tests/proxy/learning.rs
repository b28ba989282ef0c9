//! From the proxy's own log to a model, and from the model to prefetches.

use crate::support::*;

const PAGES: [&str; 6] = [
    "/home",
    "/news",
    "/logout",
    "/item/7/delete",
    "/x9",
    "/about",
];

fn site() -> Origin {
    Origin::new(|request| match request.target() {
        "/x9" => ok("changed something").with("Content-Type: text/html | Cache-Control: no-store"),
        path => fresh(path).with("Content-Type: text/html"),
    })
}

fn browse(proxy: &Proxy, origin: &Origin) {
    for path in PAGES.repeat(4) {
        proxy.get_with(origin.url(path), "Cookie: id=1");
    }
}

fn train(proxy: &Proxy) {
    let [log, model] =
        ["access.log", "model.json"].map(|name| proxy.data(name).to_str().unwrap().to_owned());
    assert!(
        forecache(&["train", &log, "--out", &model])
            .status
            .success()
    );
}

/// Stops, trains on the log, and starts again with nothing but the model.
fn restart_trained(proxy: &mut Proxy) {
    proxy.stop();
    train(proxy);
    std::fs::remove_dir_all(proxy.data("cache")).unwrap();
    std::fs::remove_file(proxy.data("predictors.json")).unwrap();
    proxy.resume();
}

fn prefetches(origin: &Origin) -> Vec<Message> {
    origin
        .requests()
        .into_iter()
        .filter(|request| request.header("sec-purpose") == "prefetch")
        .collect()
}

#[test]
fn after_training_a_cold_start_prefetches_the_safe_pages_of_the_cluster() {
    for predictor in ["blend", "clusters"] {
        let origin = site();
        let mut proxy = Proxy::with(&format!("prefetch.predictor = '{predictor}'"));
        browse(&proxy, &origin);
        restart_trained(&mut proxy);
        let before = origin.count();
        let logged = proxy.log(24).len();

        proxy.get_with(
            origin.url("/home"),
            "Cookie: id=1 | Authorization: Basic eDp5",
        );
        eventually("the prefetches", || proxy.metric("prefetches_total") >= 2);

        assert!(
            ["/news", "/about"]
                .iter()
                .all(|path| proxy.get(origin.url(path)).is_hit())
        );
        proxy.stop();
        for request in &origin.requests()[before + 1..] {
            assert!(
                ["/home", "/news", "/about"].contains(&request.target()),
                "{predictor}: {}",
                request.target()
            );
            assert_eq!(
                ["cookie", "authorization", "sec-purpose"].map(|name| request.header(name)),
                ["", "", "prefetch"]
            );
        }
        assert_eq!(proxy.log(0).len(), logged + 3);
    }
}

#[test]
fn a_refused_prefetch_is_not_stored_and_the_real_request_gets_its_200() {
    let origin = Origin::new(|request| match &*request.header("sec-purpose") {
        "" => fresh("page").with("Content-Type: text/html"),
        _ => status(403).with("Cache-Control: max-age=3600"),
    });
    let mut proxy = Proxy::start();
    browse(&proxy, &origin);
    restart_trained(&mut proxy);

    proxy.get(origin.url("/home"));
    eventually("a prefetch", || !prefetches(&origin).is_empty());

    for path in PAGES {
        let response = proxy.get(origin.url(path));
        assert_eq!(
            (response.status(), &*response.text()),
            (200, "page"),
            "{path}"
        );
    }
}

#[test]
fn a_real_request_joins_a_prefetch_in_flight() {
    let slow = Gate::default();
    let held = slow.clone();
    let origin = Origin::new(move |request| match &*request.header("sec-purpose") {
        "" => fresh("asked"),
        _ => fresh("prefetched").after(&held),
    });
    let mut proxy = Proxy::start();
    browse(&proxy, &origin);
    restart_trained(&mut proxy);
    proxy.get(origin.url("/home"));
    eventually("a prefetch", || {
        prefetches(&origin)
            .iter()
            .any(|request| request.target() == "/news")
    });

    let mut wire = proxy.connect();
    wire.ask(&format!("GET {}", origin.url("/news")), "");
    eventually("the request is in", || proxy.metric("unfinished") == 1);
    slow.open();

    assert_eq!(wire.response().text(), "prefetched");
    eventually("it counts as used", || {
        proxy.metric("prefetches_used_total") == 1
    });
}

#[test]
fn it_retrains_by_itself_and_keeps_its_model_when_a_new_one_is_unreadable() {
    let origin = site();
    let mut proxy = Proxy::with("learn.interval = '1s'");
    let knows_clusters = |proxy: &Proxy| {
        proxy
            .admin_get("/api/clusters?client=127.0.0.1")
            .text()
            .contains("/about")
    };
    browse(&proxy, &origin);
    eventually("a model", || knows_clusters(&proxy));
    proxy.reload("learn.interval = 0");

    eventually("the damage is noticed", || {
        std::fs::write(proxy.data("model.json"), "{\"version\": 1, \"torn").unwrap();
        proxy
            .messages()
            .contains("the model in use is kept: cannot use")
    });
    assert!(knows_clusters(&proxy));
    proxy.restart();
    assert!(knows_clusters(&proxy) && proxy.get(origin.url("/home")).status() == 200);
}

#[test]
fn a_model_written_by_train_is_taken_up_without_a_restart() {
    let origin = site();
    let proxy = Proxy::under("", "mkdir data && echo damaged > data/model.json");
    browse(&proxy, &origin);
    proxy.log(24);
    assert!(proxy.stats()["model"].is_null());

    train(&proxy);

    eventually("the model is in use", || {
        proxy.stats()["model"]["clients"] == 1
    });
}
