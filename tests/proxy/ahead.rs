//! A page's parts, preloads and media segments are fetched before the client asks for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use http::Request;

use crate::support::tls::*;
use crate::support::*;

const PAGE: &str = "Accept: text/html";
/// Each with the Accept of its kind.
const PARTS: [(&str, &str); 3] = [
    ("/a.css", "text/css"),
    ("/b.js", "*/*"),
    ("/c.png", "image/avif,image/*"),
];

/// The sorted targets of the prefetches that have reached an origin.
fn prefetched(origin: &Origin) -> Vec<String> {
    let mut targets: Vec<_> = prefetches(origin)
        .iter()
        .map(|request| request.target().to_owned())
        .collect();
    targets.sort();
    targets
}

fn prefetches(origin: &Origin) -> Vec<Message> {
    origin
        .requests()
        .into_iter()
        .filter(|request| request.header("sec-purpose") == "prefetch")
        .collect()
}

fn await_prefetches(proxy: &Proxy, count: u64) {
    eventually("the prefetches end", || {
        proxy.stats()["prefetch"]["fetched"].as_u64() >= Some(count)
    });
}

/// An uncacheable page, whose parts arrive expired until `hold_page`.
#[derive(Clone, Default)]
struct Shop {
    is_taught: Arc<AtomicBool>,
    page_gate: Gate,
}

impl Shop {
    fn origin(&self) -> Origin {
        let Self {
            is_taught,
            page_gate,
        } = self.clone();
        Origin::new(move |request| {
            let variant = format!(
                "{} {}",
                request.header("accept"),
                request.header("accept-encoding")
            );
            let tag = variant.replace([' ', ','], "_");
            let part = match (request.target(), is_taught.load(SeqCst)) {
                ("/", false) => return ok("page").with("Cache-Control: no-store"),
                ("/", true) => return ok("page").with("Cache-Control: no-store").after(&page_gate),
                (_, false) => stale(variant),
                _ if request.header("if-none-match").contains(&tag) => {
                    status(304).with("Cache-Control: max-age=3600 | Age: 0")
                }
                _ => fresh(variant),
            };
            part.etag(&tag).with("Vary: Accept, Accept-Encoding")
        })
    }

    /// Asks for the page, which the origin holds back until the proxy has fetched every part.
    fn hold_page(&self, proxy: &Proxy, ask: impl FnOnce() -> Message + Send) {
        let before = proxy.stats()["prefetch"]["fetched"].as_u64().unwrap();
        self.is_taught.store(true, SeqCst);
        std::thread::scope(|scope| {
            let page = scope.spawn(ask);
            await_prefetches(proxy, before + PARTS.len() as u64);
            self.page_gate.open();
            assert_eq!(page.join().unwrap().text(), "page");
        });
    }
}

/// Three visits, with prefetching held off by the word guard so that only the fourth has any.
fn teach(proxy: &Proxy, settings: &str, get: impl Fn(&str, &str) -> Message) {
    proxy.reload(&format!(
        "{settings}\nprefetch.never_words = ['css', 'js', 'png']"
    ));
    for _ in 0..3 {
        get("/", "text/html");
        PARTS
            .iter()
            .for_each(|(path, accept)| _ = get(path, accept));
    }
    eventually("the learner has caught up", || {
        proxy.stats()["shadow"]["requests"] == 3 * (1 + PARTS.len())
    });
    proxy.reload(settings);
}

fn browse(proxy: &Proxy, origin: &Origin, encoding: &str) -> impl Fn(&str, &str) -> Message + Sync {
    move |path, accept| {
        let private = "Cookie: session=1 | X-Token: secret";
        let fields = format!(
            "Accept: {accept} | Accept-Encoding: {encoding} | User-Agent: Browser | {private}"
        );
        proxy.get_with(origin.url(path), &fields)
    }
}

#[test]
fn after_three_visits_stale_parts_are_revalidated_while_the_page_is_on_its_way() {
    let shop = Shop::default();
    let proxy = Proxy::start();
    let origin = shop.origin();
    let get = browse(&proxy, &origin, "gzip");
    teach(&proxy, "", &get);

    shop.hold_page(&proxy, || get("/", "text/html"));

    assert_eq!(prefetched(&origin), PARTS.map(|(path, _)| path));
    for request in prefetches(&origin) {
        assert_ne!(request.header("if-none-match"), "");
        assert_eq!(
            ["cookie", "x-token", "user-agent"].map(|name| request.header(name)),
            ["", "", "Browser"]
        );
    }
    assert!(
        PARTS
            .iter()
            .all(|(path, accept)| get(path, accept).is_hit())
    );
    eventually("they count as used", || {
        proxy.stats()["prefetch"]["used"] == 3
    });
}

#[test]
fn missing_parts_are_fetched_as_the_variants_that_this_browser_will_ask_for() {
    let shop = Shop::default();
    let proxy = Proxy::start();
    let origin = shop.origin();
    teach(&proxy, "", browse(&proxy, &origin, "gzip"));
    let get = browse(&proxy, &origin, "br");

    shop.hold_page(&proxy, || get("/", "text/html"));

    for (path, accept) in PARTS {
        let part = get(path, accept);
        assert_eq!((part.is_hit(), part.text()), (true, format!("{accept} br")));
    }
}

#[test]
fn a_decrypted_page_is_learned_and_its_parts_are_refreshed() {
    let shop = Shop::default();
    let site = Site::offering(&[HTTP2], shop.origin());
    let proxy = site.intercepted("");
    let http2 = Http2::to(&site, &proxy);
    let get = |path: &str, accept: &str| {
        http2.send(
            Request::get(site.url(path)).header("accept", accept),
            Vec::new(),
        )
    };
    teach(&proxy, &(site.settings() + "https.intercept = ['*']"), get);

    shop.hold_page(&proxy, || get("/", "text/html"));

    assert!(
        PARTS
            .iter()
            .all(|(path, accept)| get(path, accept).is_hit())
    );
}

/// A page that announces `targets`, and last of all `/last.css`.
fn announcing(targets: &[&str]) -> Origin {
    let links = targets
        .iter()
        .chain(&["/last.css"])
        .map(|target| format!("<{target}>; rel=preload; as=style"));
    let links = format!(
        "Link: </next>; rel=next, {}",
        links.collect::<Vec<_>>().join(", ")
    );
    Origin::new(move |request| match request.target() {
        "/" => ok("page").with(&links),
        "/private.css" => ok("mine").with("Cache-Control: private"),
        _ => fresh("part"),
    })
}

/// With one prefetch at a time, all that were ahead of `/last.css` are over once it has arrived.
const IN_TURN: &str = "prefetch.concurrency = 1";

#[test]
fn a_preload_of_the_same_origin_is_fetched_on_the_first_visit() {
    let origin = announcing(&["/new.css"]);
    let proxy = Proxy::start();

    proxy.get_with(origin.url("/"), PAGE);
    await_prefetches(&proxy, 2);

    assert!(proxy.get(origin.url("/new.css")).is_hit());
    assert_eq!(prefetched(&origin), ["/last.css", "/new.css"]);
}

#[test]
fn a_preload_is_left_alone_if_it_is_private_names_an_action_or_is_unknown_and_foreign() {
    let foreign = Origin::replying([fresh("x")]);
    let origin = announcing(&["/private.css", "/log-out.css", &foreign.url("/x.css")]);
    let proxy = Proxy::with(IN_TURN);
    proxy.get(origin.url("/private.css"));
    proxy.log(1);

    proxy.get_with(origin.url("/"), PAGE);
    await_prefetches(&proxy, 1);

    assert_eq!(
        (prefetched(&origin), foreign.count()),
        (vec!["/last.css".to_owned()], 0)
    );
}

#[test]
fn a_known_preload_of_another_origin_is_fetched_under_the_access_rules() {
    let [open, closed] =
        [1, 2].map(|host| Origin::new_on(&format!("127.0.0.{host}:0"), |_| stale("x").etag("a")));
    let origin = announcing(&[&closed.url("/x.css"), &open.url("/x.css")]);
    let proxy = Proxy::start();
    proxy.get(open.url("/x.css"));
    proxy.get(closed.url("/x.css"));
    proxy.reload(&format!("{IN_TURN}\naccess.deny_hosts = ['127.0.0.2']"));

    proxy.get_with(origin.url("/"), PAGE);
    await_prefetches(&proxy, 2);

    assert_eq!((prefetches(&open).len(), prefetches(&closed).len()), (1, 0));
}

#[test]
fn a_part_that_varies_on_cookies_is_never_prefetched() {
    let origin = Origin::new(|request| match request.target() {
        "/" => ok("page")
            .with("Link: </mine.css>; rel=preload; as=style, </last.css>; rel=preload; as=style"),
        "/mine.css" => fresh("part").with("Vary: Accept-Encoding, Cookie"),
        _ => fresh("part"),
    });
    let proxy = Proxy::with(IN_TURN);
    proxy.get_with(origin.url("/mine.css"), "Cookie: id=1");
    proxy.log(1);

    proxy.get_with(origin.url("/"), PAGE);
    await_prefetches(&proxy, 1);

    assert_eq!(prefetched(&origin), ["/last.css"]);
}

#[test]
fn a_playing_video_does_not_change_the_encoding_that_parts_are_fetched_in() {
    let gate = Gate::default();
    let page = ok("page")
        .with("Link: </a.css>; rel=preload; as=style")
        .after(&gate);
    let origin = Origin::replying([page, fresh("x")]);
    let proxy = Proxy::start();

    let mut wire = proxy.connect();
    wire.ask(
        &format!("GET {}", origin.url("/")),
        "Accept: text/html | Accept-Encoding: br",
    );
    eventually("the page is asked for", || origin.count() == 1);
    proxy.get_with(origin.url("/film.mp4"), "Accept-Encoding: identity");
    gate.open();
    await_prefetches(&proxy, 1);

    assert_eq!(prefetches(&origin)[0].header("accept-encoding"), "br");
}

#[test]
fn the_next_segment_is_fetched_after_shareable_ones_only() {
    let origin = Origin::new(|request| match request.target() {
        target if target.starts_with("/paid") => ok("x").with("Cache-Control: private"),
        target => fresh(target),
    });
    let proxy = Proxy::with(IN_TURN);

    for (line, path) in ["/paid/s1.ts", "/paid/s2.ts", "/hls/s08.ts", "/hls/s09.ts"]
        .into_iter()
        .enumerate()
    {
        proxy.get(origin.url(path));
        proxy.log(line + 1);
    }
    await_prefetches(&proxy, 1);

    assert_eq!(prefetched(&origin), ["/hls/s10.ts"]);
    assert!(proxy.get(origin.url("/hls/s10.ts")).is_hit());
    await_prefetches(&proxy, 2);
    assert_eq!(prefetched(&origin), ["/hls/s10.ts", "/hls/s11.ts"]);
}

#[test]
fn a_live_segment_that_was_asked_for_too_early_is_still_delivered() {
    let origin = Origin::new(|request| match &*request.header("sec-purpose") {
        "prefetch" => status(404).with("Cache-Control: max-age=60"),
        _ => fresh("segment"),
    });
    let proxy = Proxy::start();

    proxy.get(origin.url("/live-1.m4s"));
    proxy.log(1);
    proxy.get(origin.url("/live-2.m4s"));
    eventually("the next is tried", || {
        prefetched(&origin) == ["/live-3.m4s"]
    });

    assert_eq!(proxy.get(origin.url("/live-3.m4s")).text(), "segment");
}
