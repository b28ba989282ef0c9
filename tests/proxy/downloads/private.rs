//! What was fetched with credentials or a signature goes only to those whom its origin admits.

use super::world::*;
use crate::support::*;

#[test]
fn a_private_image_is_free_for_its_owner_and_refused_to_strangers_in_any_weather() {
    let world = World::new();
    let manifest = world.push("1", &[&layer(1)]);
    let proxy = world.proxy();
    for repository in ["a.test/secret", "own.test/secret"] {
        let image = format!("{repository}:1");
        world.pull_as(&proxy, &image, OWNER).unwrap();
        world.assert_free(|| assert!(world.pull_as(&proxy, &image, OWNER) == Ok(vec![layer(1)])));
    }
    let anonymous = world.log_in(&proxy, "a.test/secret", "");

    for is_down in [false, true] {
        world.state().is_down = is_down;
        let by_digest = format!("manifests/{}", manifest["digest"].as_str().unwrap());
        for part in [
            "manifests/1",
            &by_digest,
            &format!("blobs/{}", digest(&layer(1))),
        ] {
            for fields in [
                "",
                &anonymous,
                "Authorization: Bearer other",
                "Cache-Control: only-if-cached, max-stale",
            ] {
                let url = world.at("a.test/secret", part);
                assert!(
                    proxy.get_with(&url, fields).status() >= 400,
                    "{part} {fields}"
                );
                assert!(
                    head(&proxy, &url, fields).status() >= 400,
                    "{part} {fields}"
                );
            }
        }
    }
}

#[test]
fn naming_a_private_digest_in_another_repository_does_not_yield_it() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    let proxy = world.proxy();
    world.pull_as(&proxy, "a.test/secret:1", OWNER).unwrap();
    // These claim the digest, and do not have its bytes.
    world.state().is_corrupt = true;

    for (image, login) in [
        ("a.test/app:1", ""),
        ("b.test/app:1", ""),
        ("a.test/app:1", OWNER),
        ("b.test/secret:1", OWNER),
    ] {
        assert_eq!(
            world.pull_as(&proxy, image, login).map(drop),
            Err(0),
            "{image}"
        );
    }
}

#[test]
fn a_public_layer_is_free_to_a_private_image_and_does_not_open_it() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();

    world.assert_free(|| assert!(world.pull_as(&proxy, "b.test/secret:1", OWNER).is_ok()));

    for is_down in [false, true] {
        world.state().is_down = is_down;
        assert!(
            proxy
                .get(world.blob_url("b.test/secret", &layer(1)))
                .status()
                >= 400
        );
    }
}

#[test]
fn an_image_pulled_with_a_login_becomes_public_once_anyone_is_admitted_to_it() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    let proxy = world.proxy();
    let pull_in_outage = || {
        world.state().is_down = true;
        let pulled = world.pull(&proxy, "a.test/app:1");
        world.state().is_down = false;
        pulled.is_ok()
    };

    world.pull_as(&proxy, "a.test/app:1", OWNER).unwrap();
    assert!(!pull_in_outage());

    world.assert_free(|| assert!(world.pull(&proxy, "a.test/app:1").is_ok()));
    assert!(pull_in_outage());

    world.state().is_closed = true;
    assert_eq!(world.pull(&proxy, "a.test/app:1"), Err(401));
    assert!(!pull_in_outage());
}

#[test]
fn a_stored_file_needs_a_signature_that_is_good_now() {
    let world = World::new();
    world.put("/a.bin", &layer(1));
    world.put("/a.tgz", &layer(2));
    let proxy = world.proxy();

    for name in ["a.bin", "a.tgz"] {
        let lasting = world.url(&format!("hub.test/secret/resolve/main/{name}"));
        let signed = proxy.get_with(&lasting, OWNER).header("location");
        assert_eq!(proxy.get(&signed).status(), 200);
        world.assert_free(|| assert_eq!(follow(&proxy, &lasting, OWNER).status(), 200));

        world.state().signatures.clear();
        let unsigned = signed.split('?').next().unwrap();
        for is_down in [true, false] {
            world.state().is_down = is_down;
            for url in [
                &signed,
                unsigned,
                &format!("{unsigned}?Signature=forged"),
                &lasting,
            ] {
                assert!(proxy.get(url).status() >= 400, "{url}");
            }
        }
    }
}

#[test]
fn no_signature_or_token_reaches_the_log_the_model_or_a_message() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    world.put("/a.bin", &layer(2));
    let ordinary = Origin::replying([fresh("x").with("Cache-Control: public")]);
    let settings = world
        .settings("log.level = 'debug'")
        .replace("allow_hosts = [", "allow_hosts = ['127.0.0.1', ");
    let mut proxy = Proxy::with(&settings);

    for _ in 0..3 {
        world.pull_as(&proxy, "a.test/secret:1", OWNER).unwrap();
        follow(
            &proxy,
            &world.url("hub.test/org/model/resolve/main/a.bin"),
            "",
        );
        proxy.get(world.sign("parts.test/a.bin", ""));
        assert_eq!(
            proxy
                .get(ordinary.url("/a.png?X-Amz-Signature=sealed1"))
                .status(),
            200
        );
    }
    proxy.stop();

    let read = |name| std::fs::read_to_string(proxy.data(name)).unwrap();
    for text in [
        read("access.log"),
        read("predictors.json"),
        proxy.messages(),
    ] {
        assert!(
            !text.contains("sealed") && !text.contains("granted"),
            "{text}"
        );
    }
}
