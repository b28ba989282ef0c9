//! One copy of a layer, whoever pulls it and from where.

use super::world::*;
use crate::support::*;

#[test]
fn a_layer_crosses_once_for_all_clients_registries_and_restarts() {
    let world = World::new();
    let layers = vec![layer(1), b"small".to_vec(), Vec::new()];
    world.push("1", &[&layers[0], &layers[1], &layers[2]]);
    let mut proxy = world.proxy();
    assert!(world.pull(&proxy, "a.test/app:1") == Ok(layers.clone()));

    for image in [
        "a.test/app:1",
        "a.test/other:1",
        "b.test/app:1",
        "own.test/app:1",
    ] {
        world.assert_free(|| assert!(world.pull(&proxy, image) == Ok(layers.clone()), "{image}"));
        proxy.restart();
    }
}

#[test]
fn six_at_once_share_one_copy() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    let gate = Gate::default();
    world.state().gate = Some(gate.clone());
    let proxy = world.proxy();
    let for_blobs = || {
        world
            .origin
            .requests()
            .iter()
            .filter(|it| it.target().contains("app/blobs"))
            .count()
    };

    at_once(7, |index| match index {
        0 => {
            eventually("all have asked", || for_blobs() == 6);
            gate.open();
        }
        _ => assert!(world.pull(&proxy, "a.test/app:1") == Ok(vec![layer(1)])),
    });

    assert!(world.origin.bytes_sent() < layer(1).len() + 5000);
}

#[test]
fn wrong_bytes_break_the_download_and_are_not_kept() {
    for (bytes, expected) in [(layer(1), 0), (b"small".to_vec(), 502)] {
        let world = World::new();
        world.push("1", &[&bytes]);
        let proxy = world.proxy();
        world.state().is_corrupt = true;

        let failure = world.pull(&proxy, "a.test/app:1").map(drop).unwrap_err();
        assert!([0, expected].contains(&failure), "{failure}");
        proxy.await_message("is not kept");

        world.state().is_corrupt = false;
        for image in ["b.test/app:1", "a.test/app:1"] {
            assert!(world.pull(&proxy, image) == Ok(vec![bytes.clone()]));
        }
    }
}

#[test]
fn a_layer_that_came_in_ranges_is_verified_before_it_crosses() {
    for is_corrupt in [false, true] {
        let world = World::new();
        world.push("1", &[&layer(1)]);
        world.state().is_corrupt = is_corrupt;
        let proxy = world.proxy();
        let token = world.log_in(&proxy, "a.test/app", "");
        let url = world.blob_url("a.test/app", &layer(1));

        for range in ["700000-", "0-699999"] {
            let part = proxy.get_with(&url, &format!("{token} | Range: bytes={range}"));
            assert_eq!(part.status(), 206);
        }

        if is_corrupt {
            proxy.await_message("is not kept");
        } else {
            let elsewhere = world.blob_url("b.test/app", &layer(1));
            let lookup = format!("/api/object?url={elsewhere}");
            eventually("it is verified", || {
                proxy.admin_get(&lookup).text().contains("\"stored\":true")
            });
        }
        world.state().is_corrupt = false;
        let cost = world.cost(|| assert!(world.pull(&proxy, "b.test/app:1") == Ok(vec![layer(1)])));
        assert_eq!(cost > 2000, is_corrupt);
    }
}

#[test]
fn a_layer_that_a_kill_cut_short_is_resumed_under_a_new_signature() {
    let world = World::new();
    let large = noise(1, 6 << 20);
    world.push("1", &[&large]);
    world.state().gate = Some(Gate::default());
    let mut proxy = world.proxy();
    let token = world.log_in(&proxy, "a.test/app", "");
    let mut client = proxy.connect();
    client
        .ask(
            &format!("GET {}", world.blob_url("a.test/app", &large)),
            &token,
        )
        .head();
    client.bytes(3 << 20);
    // A purge returns once the disk has caught up.
    proxy.purge(&["http://a.test/nothing"]);
    proxy.kill();
    proxy.resume();
    world.state().gate = None;
    world.state().signatures.clear();

    let cost =
        world.cost(|| assert!(world.pull(&proxy, "a.test/app:1") == Ok(vec![large.clone()])));

    assert!(cost < 4 << 20, "{cost}");
    world.assert_free(|| assert!(world.pull(&proxy, "b.test/app:1").is_ok()));
}

#[test]
fn a_tag_is_checked_by_a_head_and_followed_when_it_moves() {
    let world = World::new();
    world.push("1", &[b"old"]);
    let proxy = world.proxy();
    let gets = || {
        let requests = world.origin.requests();
        requests
            .iter()
            .filter(|it| it.method() == "GET" && it.target().contains("manifests"))
            .count()
    };

    (0..2).for_each(|_| {
        assert_eq!(
            world.pull(&proxy, "a.test/app:1"),
            Ok(vec![b"old".to_vec()])
        )
    });
    assert_eq!(gets(), 1);

    world.push("1", &[b"new"]);
    assert_eq!(
        world.pull(&proxy, "a.test/app:1"),
        Ok(vec![b"new".to_vec()])
    );
}

#[test]
fn a_registry_that_refuses_head_admits_by_one_byte() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    world.state().refuses_head = true;
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();

    world.assert_free(|| assert!(world.pull(&proxy, "a.test/app:1") == Ok(vec![layer(1)])));
}

#[test]
fn a_redirect_is_followed_without_the_token_and_only_where_the_client_may_go() {
    let world = World::new();
    world.push("1", &[&layer(1), &layer(2)]);
    let proxy = world.proxy();
    let token = world.log_in(&proxy, "a.test/app", "");
    let at_cdn = || {
        world
            .origin
            .requests()
            .into_iter()
            .filter(|it| it.header("host").starts_with("cdn"))
    };

    let followed = proxy.get_with(world.blob_url("a.test/app", &layer(1)), &token);
    assert_eq!(
        (followed.status(), followed.header("set-cookie")),
        (200, String::new())
    );
    assert_eq!(at_cdn().next().unwrap().header("authorization"), "");

    proxy.reload(&world.settings("access.deny_hosts = ['cdn.test']"));
    let passed_on = proxy.get_with(world.blob_url("a.test/app", &layer(2)), &token);
    assert_eq!((passed_on.status(), at_cdn().count()), (307, 1));
}

#[test]
fn services_can_be_switched_off_and_a_layer_too_large_passes_through() {
    for setting in [
        "cache.services = false",
        "services.other-registries.enabled = false",
        "cache = { disk = 0, memory = '1MB' }",
    ] {
        let world = World::new();
        world.push("1", &[&layer(1)]);
        let proxy = Proxy::with(&world.settings(setting));

        for _ in 0..2 {
            let cost =
                world.cost(|| assert!(world.pull(&proxy, "a.test/app:1") == Ok(vec![layer(1)])));
            assert!(cost > layer(1).len(), "{setting}");
            world.state().signatures.clear();
        }
    }
}

#[test]
fn what_was_stored_by_url_before_services_were_on_is_still_a_hit() {
    let world = World::new();
    world.put("/pool/a.deb", &layer(1));
    let proxy = Proxy::with(&world.settings("cache.services = false"));
    proxy.get(world.url("m2.test/pool/a.deb"));

    proxy.reload(&world.settings(""));

    assert!(proxy.get(world.url("m2.test/pool/a.deb")).is_hit());
}
