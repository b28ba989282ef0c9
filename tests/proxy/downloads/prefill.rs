//! `forecache prefill`, and the night's.

use std::time::{SystemTime, UNIX_EPOCH};

use super::world::*;
use crate::support::*;

/// Whether it succeeded, and all that it printed.
fn prefill(proxy: &Proxy, arguments: &[&str]) -> (bool, String) {
    let output = command(proxy, &[&["prefill"], arguments].concat());
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.success(), printed)
}

#[test]
fn it_fetches_the_named_platform_and_follows_redirects_so_that_all_works_offline() {
    let world = World::new();
    world.push_index("1", &[("riscv64", &layer(1)), ("s390x", &layer(2))]);
    world.put("/a.bin", &layer(3));
    let proxy = world.proxy();
    let image = world.at("a.test/app", "manifests/1");
    let model = world.url("hub.test/org/model/resolve/main/a.bin");
    let run = || assert!(prefill(&proxy, &[&image, &model, "--platform", "linux/riscv64"]).0);

    assert_eq!(world.cost(run) / layer(1).len(), 2);
    world.assert_free(run);

    assert_eq!(proxy.metric("prefill_bytes_total") / 1000, 2400);
    world.state().is_down = true;
    assert!(world.pull(&proxy, "a.test/app:1") == Ok(vec![layer(1)]));
    assert!(proxy.get(&model).body == layer(3));
    let (is_done, printed) = prefill(&proxy, &[&model]);
    assert!(!is_done && printed.contains("out of reach"), "{printed}");
}

#[test]
fn an_image_without_an_index_is_held_to_a_platform_that_was_named() {
    let world = World::new();
    world.push_for("1", "riscv64");
    let proxy = world.proxy();
    let image = world.at("a.test/app", "manifests/1");

    let (is_done, printed) = prefill(&proxy, &[&image, "--platform", "linux/s390x"]);

    assert!(
        !is_done && printed.contains("only for linux/riscv64"),
        "{printed}"
    );
    assert!(prefill(&proxy, &[&image, "--platform", "linux/riscv64"]).0);
    assert!(prefill(&proxy, &[&image]).0);
}

#[test]
fn a_redirect_that_the_rules_stop_is_named_with_the_rule() {
    let world = World::new();
    world.push("1", &[b"layer"]);
    let proxy = Proxy::with(&world.settings("access.deny_hosts = ['cdn.test']"));

    let (is_done, printed) = prefill(&proxy, &[&world.at("a.test/app", "manifests/1")]);

    assert!(
        !is_done && printed.contains("access.deny_hosts"),
        "{printed}"
    );
}

#[test]
fn it_goes_on_after_a_failure_and_names_each_with_its_cause() {
    let world = World::new();
    world.push_index("1", &[("riscv64", b"layer")]);
    world.put("/pool/a.deb", b"package");
    let proxy = world.proxy();
    let failing = [
        (
            world.at("a.test/secret", "manifests/1"),
            "401 Unauthorized; a prefill has no credentials",
        ),
        (
            world.at("a.test/app", "manifests/1 linux/s390x"),
            "not made for linux/s390x, but for linux/riscv64",
        ),
        (world.url("m1.test/pool/absent"), "404"),
        ("http://denied.test/".to_owned(), "allow_hosts"),
        (
            "https://hub.test/".to_owned(),
            "https.intercept does not cover hub.test",
        ),
        ("Not An Image".to_owned(), "list.txt:7"),
    ];
    let lines: Vec<_> = failing.iter().map(|(line, _)| line.as_str()).collect();
    let text = format!(
        "# tonight\r\n{}\r\n\r\n{} # the last\r\n",
        lines.join("\r\n"),
        world.url("m1.test/pool/a.deb")
    );
    std::fs::write(proxy.data("list.txt"), text).unwrap();

    let (is_done, printed) = prefill(
        &proxy,
        &["--from", proxy.data("list.txt").to_str().unwrap()],
    );

    assert!(!is_done && printed.contains("6 of 7 failed"), "{printed}");
    for (_, cause) in failing {
        assert!(printed.contains(cause), "{cause}: {printed}");
    }
    assert!(proxy.get(world.url("m1.test/pool/a.deb")).is_hit());
}

#[test]
fn it_fetches_only_what_is_missing_and_refuses_wrong_bytes() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    world.push("2", &[&layer(2)]);
    let proxy = world.proxy();
    let token = world.log_in(&proxy, "a.test/app", "");
    proxy.get_with(
        world.blob_url("a.test/app", &layer(1)),
        &format!("{token} | Range: bytes=0-999999"),
    );

    let cost = world.cost(|| assert!(prefill(&proxy, &[&world.at("a.test/app", "manifests/1")]).0));
    assert_eq!(
        (cost / 1000, proxy.metric("prefill_bytes_total") / 1000),
        (200, 200)
    );

    world.state().is_corrupt = true;
    let (is_done, printed) = prefill(&proxy, &[&world.at("a.test/app", "manifests/2")]);
    assert!(!is_done && printed.contains("digest"), "{printed}");
}

const ALL_DAY: &str = "prefill.hours = '00:00-24:00'\naccess.allow_destinations = ['127.0.0.1']";

#[test]
fn the_schedule_keeps_to_its_hours_and_its_budget() {
    let world = World::new();
    world.push("large", &[&layer(1), &layer(2)]);
    world.push("small", &[&layer(3)]);
    let items = ["large", "small"].map(|tag| world.at("a.test/app", &format!("manifests/{tag}")));
    let settings = |hours| {
        world.settings(&format!(
            "prefill = {{ hours = '{hours}', items = {items:?}, budget = '2MB' }}"
        ))
    };
    let hour = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
        / 3600;
    let from = |offset: u64| {
        format!(
            "{}:00-{}:00",
            (hour + offset) % 24,
            (hour + offset + 2) % 24
        )
    };
    // Six hours ahead of UTC.
    let proxy = Proxy::under(&settings(from(0)), "export TZ=XXX-6");

    proxy.reload(&settings(from(6)));

    proxy.await_message("the scheduled prefill has fetched 1.1 MiB");
    assert!(
        proxy
            .messages()
            .contains("manifests/large: it does not fit")
    );
    assert!(world.origin.bytes_sent() < 1_210_000);
    world.assert_free(|| assert!(world.pull(&proxy, "a.test/app:small").is_ok()));
}

#[test]
fn the_night_refreshes_what_several_clients_pull_and_never_uses_their_credentials() {
    let world = World::new();
    let in_release = |list: &[u8], other: &[u8]| {
        let (list, other) = (&digest(list)[7..], &digest(other)[7..]);
        format!("SHA256:\n {list} 1 main/Packages.xz\n {other} 1 other/Packages.xz\n")
    };
    let by_hash = |list: &[u8]| format!("/dists/a/main/by-hash/SHA256/{}", &digest(list)[7..]);
    let publish = |seed| {
        world.push("habit", &[&layer(seed)]);
        world.push("once", &[&layer(seed + 1)]);
        world.put(
            "/dists/a/InRelease",
            in_release(&[seed as u8], &[0, seed as u8]).as_bytes(),
        );
        world.put(&by_hash(&[seed as u8]), &[seed as u8]);
    };
    publish(10);
    let index = Origin::new({
        let files = world.origin.address;
        move |request| {
            let response = Wire::to(files)
                .ask(&format!("GET {}", request.target()), "Host: m1.test:1")
                .response();
            file(request, &response.body, &digest(&response.body)[7..15])
        }
    });
    let settings = |more| {
        world
            .settings(more)
            .replace("allow_hosts = [", "allow_hosts = ['127.0.0.1', ")
    };
    let proxy = Proxy::with(&settings("access.allow_destinations = ['127.0.0.1']"));
    world.pull(&proxy, "a.test/app:habit").unwrap();
    world.pull(&proxy, "a.test/app:once").unwrap();
    world.pull_as(&proxy, "a.test/secret:habit", OWNER).unwrap();
    proxy.get(index.url("/dists/a/InRelease"));
    proxy.get(index.url(&by_hash(&[10])));
    for (url, token) in [
        (
            world.at("a.test/app", "manifests/habit"),
            world.log_in(&proxy, "a.test/app", ""),
        ),
        (
            world.at("a.test/secret", "manifests/habit"),
            world.log_in(&proxy, "a.test/secret", OWNER),
        ),
        (index.url("/dists/a/InRelease"), String::new()),
    ] {
        Wire::between("127.0.0.2", proxy.address)
            .ask(&format!("GET {url}"), &token)
            .response();
    }
    proxy.log(21);
    publish(20);
    let before = world.origin.count();

    proxy.reload(&settings(ALL_DAY));

    proxy.await_message("the scheduled prefill has fetched");
    let nightly = world.origin.requests().split_off(before);
    assert!(
        nightly
            .iter()
            .all(|it| !it.target().contains("secret") && !it.target().contains("once"))
    );
    assert!(nightly.iter().all(|it| !it.target().contains("other/")));
    world.assert_free(|| assert!(world.pull(&proxy, "a.test/app:habit") == Ok(vec![layer(20)])));
    assert!(proxy.get(index.url(&by_hash(&[20]))).is_hit());
}

#[test]
fn an_item_that_a_later_one_has_evicted_is_named() {
    let origin = Origin::new(|request| file(request, &noise(1, 3 << 20), "a"));
    let proxy = Proxy::with("cache = { memory = '1MiB', disk = '8MiB', policy = 'lru' }");
    let urls = ["/1", "/2", "/3"].map(|path| origin.url(path));

    let (is_done, printed) = prefill(&proxy, &urls.each_ref().map(String::as_str));

    assert!(
        !is_done && printed.contains(&format!("1 of 3 failed: {}", urls[0])),
        "{printed}"
    );
}
