//! The operator's rules, and the presets for package managers.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

/// Each answer differs from the last.
fn counting(reply: impl Fn(&Message, Reply) -> Reply + Send + Sync + 'static) -> Origin {
    let count = AtomicUsize::new(0);
    Origin::new(move |request| reply(request, ok(count.fetch_add(1, SeqCst).to_string())))
}

fn is_reused(proxy: &Proxy, url: String) -> bool {
    let first = proxy.get(&url);
    let second = proxy.get(&url);
    assert_eq!([first.status(), second.status()], [200; 2], "{url}");
    first.body == second.body
}

#[test]
fn rules_forbid_shorten_and_lengthen_caching() {
    let origin = counting(|request, reply| match request.target() {
        "/long/plain" => reply,
        "/long/private" => reply.with("Cache-Control: private"),
        _ => reply
            .with("Cache-Control: max-age=3600 | Age: 100")
            .etag("a"),
    });
    let proxy = Proxy::with(
        "rules = [{ paths = ['/never'], cache = 'never' }, { paths = ['/check'], cache = 'revalidate' },
                  { paths = ['/short'], max_lifetime = '1m' }, { paths = ['/long/*'], min_lifetime = '1d' },
                  { hosts = ['other.test'], cache = 'never' }]",
    );

    let reused = [
        "/never",
        "/check",
        "/short",
        "/long/private",
        "/long/plain",
        "/",
    ]
    .map(|path| is_reused(&proxy, origin.url(path)));

    assert_eq!(reused, [false, false, false, false, true, true]);
    assert_eq!(
        [1, 3].map(|at| origin.requests()[at].header("if-none-match")),
        ["", "\"a\""]
    );
}

#[test]
fn apt_indexes_are_always_revalidated_and_its_files_live_long() {
    let origin = counting(|request, reply| match request.target().contains("pool") {
        true => reply.with("Cache-Control: max-age=0"),
        false => reply.with(&format!("Last-Modified: {OLD_DATE}")),
    });
    let paths = [
        "/dists/s/InRelease",
        "/dists/s/main/binary-all/Packages.gz",
        "/dists/s/by-hash/SHA256/ab",
        "/pool/a/a_1.deb",
    ];

    for (config, expected) in [
        ("", [false, false, true, false]),
        (
            "cache.long_lived_presets = ['apt']",
            [false, false, true, true],
        ),
    ] {
        let proxy = Proxy::with(config);
        let before = origin.count();
        assert_eq!(
            paths.map(|path| is_reused(&proxy, origin.url(path))),
            expected
        );
        let conditions =
            [0, 1, 2, 3].map(|at| origin.requests()[before + at].header("if-modified-since"));
        assert_eq!(conditions, ["", OLD_DATE, "", OLD_DATE]);
    }
}

#[test]
fn a_blob_behind_a_signed_redirect_hits_with_a_key_rule_and_the_redirect_is_never_replayed() {
    let signatures = AtomicUsize::new(0);
    let origin = Origin::new(move |request| match request.target().starts_with("/v2/") {
        true => status(307).with(&format!(
            "Location: /store/ab?signature={}",
            signatures.fetch_add(1, SeqCst)
        )),
        false => fresh("blob"),
    });
    let proxy = Proxy::with(
        "cache.long_lived_presets = ['oci']\n[[rules]]\npaths = ['/store/*']\nignore_query = ['signature']",
    );

    let pulls = [0, 1].map(|pull| {
        let location = proxy
            .get(origin.url("/v2/a/blobs/sha256:ab"))
            .header("location");
        assert_eq!(location, format!("/store/ab?signature={pull}"));
        let blob = proxy.get(origin.url(&location));
        assert_eq!(blob.text(), "blob");
        blob.is_hit()
    });

    assert_eq!(pulls, [false, true]);
    assert!(!proxy.log(4).concat().contains("signature"));
}

#[test]
fn only_listed_mirrors_speak_for_each_other_and_never_with_credentials() {
    let [a, b, unlisted] =
        ["a", "b", "c"].map(|name| Origin::replying([fresh(name).with("Cache-Control: public")]));
    let proxy = Proxy::with(&format!(
        "[[rules]]\nmirrors = ['{}', '{}']",
        a.url("/debian/"),
        b.url("/pub/")
    ));

    proxy.get(b.url("/pub/file"));
    proxy.get_with(b.url("/pub/own"), "Authorization: Basic eDp5");

    let answers = [
        a.url("/debian/file"),
        a.url("/debian/own"),
        unlisted.url("/debian/file"),
    ]
    .map(|url| proxy.get(url).text());
    assert_eq!(answers, ["b", "a", "c"]);
    assert_eq!(proxy.purge(&[&b.url("/pub/file")]), "purged 1 object\n");
}

#[test]
fn an_ignored_parameter_is_never_logged_and_hides_nothing_from_a_purge() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::with("rules = [{ agents = ['tool/*'], ignore_query = ['signature'] }]");
    let url = origin.url("/f?v=1&signature=SECRET");

    for fields in ["User-Agent: tool/1", "User-Agent: tool/1 | Cookie: a=b"] {
        assert!(!proxy.get_with(&url, fields).is_hit());
    }

    // The other parameter shows that the query was not left out whole.
    for line in proxy.log(2) {
        assert!(
            line.contains("/f?v=1 ") && !line.contains("SECRET"),
            "{line}"
        );
    }
    assert_eq!(proxy.purge(&[&url]).trim(), "purged 2 objects");
}
