//! `forecache list` and `forecache purge --image`.

use serde_json::{Value, json};

use super::world::*;

fn names(rows: &Value) -> Vec<String> {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn the_list_has_images_models_and_services_with_their_sizes_and_savings() {
    let world = World::new();
    world.push_index("1", &[("arm64", &layer(1)), ("amd64", &layer(2))]);
    world.push("2", &[b"private"]);
    world.put("/a.bin", &layer(3));
    world.put("/a.json", b"{}");
    world.put("/pool/a.deb", b"package");
    let mut proxy = world.proxy();
    for _ in 0..3 {
        world.pull(&proxy, "a.test/app:1").unwrap();
        world.pull_as(&proxy, "a.test/secret:2", OWNER).unwrap();
        for place in [
            "hub.test/org/model/resolve/main/a.bin",
            "hub.test/org/model/resolve/main/a.json",
            "m2.test/pool/a.deb",
        ] {
            follow(&proxy, &world.url(place), "");
        }
    }

    let held = list(&proxy);
    let (public, private, model) = (&held["images"][0], &held["images"][1], &held["models"][0]);
    assert_eq!(
        names(&held["images"]),
        ["a.test/app:1", "a.test/secret:2"].map(|it| world.name(it))
    );
    let bytes = public["bytes"].as_u64().unwrap();
    assert!((1_200_001..1_201_000).contains(&bytes), "{bytes}");
    assert_eq!(public["saved_bytes"], 2 * bytes);
    assert_eq!(
        (&public["platforms"], &public["is_complete"]),
        (&json!(["linux/arm64"]), &json!(true))
    );
    assert_eq!(
        (&public["is_public"], &private["is_public"]),
        (&json!(true), &json!(false))
    );
    assert_eq!(model["name"], world.name("hub.test/org/model"));
    assert_eq!(
        (&model["files"], &model["bytes"], &model["saved_bytes"]),
        (&json!(2), &json!(1_200_002), &json!(2_400_000))
    );
    assert_eq!(
        held["services"][0],
        json!({ "name": "distribution", "objects": 1, "bytes": 7, "saved_bytes": 14 })
    );
    assert_eq!(
        names(&held["services"]),
        ["distribution", "hub", "other-registries"]
    );

    proxy.restart();
    assert_eq!(list(&proxy)["images"][0]["bytes"], bytes);
    let printed = String::from_utf8(command(&proxy, &["list"]).stdout).unwrap();
    let line = printed.lines().find(|line| line.contains("app:1")).unwrap();
    assert!(
        line.contains("1.1 MiB") && line.ends_with("linux/arm64"),
        "{printed}"
    );
}

#[test]
fn purging_an_image_leaves_what_another_uses_even_across_a_kill() {
    let world = World::new();
    let (base, own) = (layer(1), layer(2));
    world.push("1", &[&base, &own]);
    world.push("2", &[&base]);
    let mut proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    world.pull(&proxy, "b.test/other:2").unwrap();
    // A purge returns once the disk has caught up.
    proxy.purge(&["http://a.test/nothing"]);
    proxy.kill();
    proxy.resume();

    proxy.purge(&["--image", &world.name("a.test/app:1")]);
    proxy.kill();
    proxy.resume();

    assert_eq!(
        names(&list(&proxy)["images"]),
        [world.name("b.test/other:2")]
    );
    world.assert_free(|| assert!(world.pull(&proxy, "b.test/other:2").is_ok()));
    let cost = world.cost(|| assert!(world.pull(&proxy, "a.test/app:1").is_ok()));
    assert_eq!(cost / own.len(), 1);

    for repository in ["a.test/app", "b.test/other"] {
        proxy.purge(&["--image", &world.name(repository)]);
    }
    assert_eq!(list(&proxy)["services"][0]["objects"], 0);
}

#[test]
fn a_model_is_purged_by_its_name_and_a_file_by_its_url() {
    let world = World::new();
    world.put("/a.bin", &layer(1));
    let proxy = world.proxy();
    let url = world.url("hub.test/org/model/resolve/main/a.bin");
    let name = world.name("hub.test/org/model");

    for arguments in [
        &["--image", &name][..],
        &["--image", "org/model"],
        &[&url],
        &["--all"],
    ] {
        assert_eq!(
            world.cost(|| drop(follow(&proxy, &url, ""))),
            layer(1).len()
        );
        proxy.purge(arguments);
        assert_eq!(list(&proxy)["models"], json!([]));
    }

    let unknown = command(&proxy, &["purge", "--image", &name]);
    assert!(!unknown.status.success() && String::from_utf8_lossy(&unknown.stderr).contains(&name));
}

#[test]
fn what_would_not_install_in_an_outage_is_marked() {
    let world = World::new();
    world.push("1", &[b"layer"]);
    world.put("/a.bin", &layer(1));
    let proxy = world.proxy();
    let model = world.url("hub.test/org/model/resolve/main/a.bin");
    world.pull(&proxy, "a.test/app:1").unwrap();
    follow(&proxy, &model, "Range: bytes=0-99");
    let marks = |held: Value| {
        [
            held["images"][0]["is_public"] == true,
            held["models"][0]["is_complete"] == true,
        ]
    };
    assert_eq!(marks(list(&proxy)), [true, false]);

    follow(&proxy, &model, "");
    world.state().is_closed = true;
    assert!(world.pull(&proxy, "a.test/app:1").is_err());

    crate::support::eventually("the marks change", || marks(list(&proxy)) == [false, true]);
}
