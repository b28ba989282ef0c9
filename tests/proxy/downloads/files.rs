//! Models, release assets, signed ranges and mirrors.

use super::world::*;
use crate::support::*;

#[test]
fn one_copy_of_a_model_serves_every_name_and_coding() {
    let world = World::new();
    world.put("/a.bin", &layer(1));
    world.put("/renamed.bin", &layer(1));
    let proxy = world.proxy();
    let get = |path, fields| follow(&proxy, &world.url(&format!("hub.test/{path}")), fields).body;
    assert!(get("org/model/resolve/main/a.bin", "Accept-Encoding: gzip") == layer(1));

    for (path, fields) in [
        ("org/model/resolve/main/a.bin", "Accept-Encoding: br"),
        ("fork/model/resolve/v2/renamed.bin", ""),
    ] {
        world.assert_free(|| assert!(get(path, fields) == layer(1)));
    }
    world.push("1", &[&layer(1)]);
    world.assert_free(|| assert!(world.pull(&proxy, "a.test/app:1").is_ok()));
}

#[test]
fn an_asset_without_a_digest_goes_by_its_etag() {
    let world = World::new();
    world.put("/a.tgz", &layer(1));
    let proxy = world.proxy();
    let get = || follow(&proxy, &world.url("hub.test/org/tool/resolve/v1/a.tgz"), "").body;
    get();

    world.assert_free(|| assert!(get() == layer(1)));

    world.put("/a.tgz", &layer(2));
    assert!(get() == layer(2));
    world.assert_free(|| assert!(get() == layer(2)));
}

#[test]
fn a_parameter_that_is_not_of_the_signature_tells_files_apart() {
    let world = World::new();
    world.put("/a.tgz", &layer(1));
    let proxy = world.proxy();
    let cost = |more| world.cost(|| drop(proxy.get(world.sign("store.test/a.tgz", more))));

    let costs = ["&versionId=1", "&versionId=2", "&versionId=1"].map(cost);

    assert_eq!(costs, [layer(1).len(), layer(1).len(), 0]);
}

#[test]
fn ranges_are_joined_and_free_whether_or_not_the_signature_covers_them() {
    for covers_range in [false, true] {
        let world = World::new();
        let bytes = layer(1);
        world.put("/a", &bytes);
        let proxy = world.proxy();
        let read = |(first, last): (usize, usize)| {
            let range = format!("bytes={first}-{last}");
            let covered = if covers_range {
                format!("&Signed-Range={range}")
            } else {
                String::new()
            };
            let part = proxy.get_with(
                world.sign("parts.test/a", &covered),
                &format!("Range: {range}"),
            );
            assert!(
                part.body == bytes[first..=last],
                "{range}: {}",
                part.first_line
            );
        };
        let ranges = [
            (0, 1),
            (600_000, 999_999),
            (300_000, 1_100_000),
            (0, 1_199_999),
        ];

        ranges.into_iter().for_each(read);

        world.assert_free(|| ranges.into_iter().for_each(read));
    }
}

#[test]
fn a_signature_for_one_range_gives_no_other() {
    let world = World::new();
    world.put("/a", &layer(1));
    let proxy = world.proxy();
    proxy.get(world.sign("parts.test/a", ""));
    let for_the_start = world.sign("parts.test/a", "&Signed-Range=bytes=0-0");

    for fields in ["Range: bytes=5-9", ""] {
        assert_eq!(proxy.get_with(&for_the_start, fields).status(), 403);
    }
    // Whether an If-Range that fails brings all of the body is for the origin to say.
    let conditional = "Range: bytes=0-0 | If-Range: \"old\"";
    let mut received = 0;
    let cost = world.cost(|| received = proxy.get_with(&for_the_start, conditional).body.len());
    assert_eq!(received, cost);
}

#[test]
fn mirrors_share_their_files_and_not_their_errors() {
    let world = World::new();
    let proxy = world.proxy();
    assert_eq!(proxy.get(world.url("m2.test/pool/a.deb")).status(), 404);
    world.put("/pool/a.deb", &layer(1));
    assert!(proxy.get(world.url("m1.test/pool/a.deb")).body == layer(1));

    assert!(
        proxy
            .get_with(world.url("m2.test/pool/a.deb"), "Cache-Control: max-age=0")
            .is_hit()
    );

    assert_eq!(
        proxy.purge(&["--prefix", &world.url("m2.test/pool/")]),
        "purged 1 object\n"
    );
}

#[test]
fn a_redirect_to_a_signed_url_is_never_replayed() {
    let origin = Origin::replying(["one", "two"].map(|signature| {
        status(302).with(&format!(
            "Location: /b?Signature={signature} | Cache-Control: max-age=31536000"
        ))
    }));
    let proxy = Proxy::start();

    proxy.get(origin.url("/a"));

    assert_eq!(
        proxy.get(origin.url("/a")).header("location"),
        "/b?Signature=two"
    );
}

#[test]
fn a_304_with_a_shorter_vary_keeps_the_response_and_its_variants_apart() {
    let origin = Origin::replying([
        stale("short")
            .etag("a")
            .with("Vary: accept-encoding, accept"),
        status(304)
            .etag("a")
            .with("Vary: Accept-Encoding | Cache-Control: max-age=3600"),
        fresh("long"),
    ]);
    let proxy = Proxy::start();
    let get = |accept| proxy.get_with(origin.url("/"), &format!("Accept: {accept}"));

    let texts = ["short", "short", "short", "long"].map(|accept| get(accept).text());

    assert_eq!(texts, ["short", "short", "short", "long"]);
}
