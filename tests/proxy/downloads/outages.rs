//! What is public and was fetched before still installs while its origin is down or rate-limited.

use super::world::*;
use crate::support::*;

const OUTAGE_HITS: &str = "requests_total{result=\"outage_hit\"}";

#[test]
fn a_public_image_is_pulled_after_a_restart_with_the_link_down() {
    let world = World::new();
    world.push_index("1", &[("amd64", &layer(1))]);
    let mut proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    world.state().is_down = true;
    proxy.restart();

    for login in ["", OWNER] {
        assert!(world.pull_as(&proxy, "a.test/app:1", login) == Ok(vec![layer(1)]));
    }

    eventually("each step is counted", || proxy.metric(OUTAGE_HITS) == 10);
    let resolved = head(&proxy, &world.at("a.test/app", "manifests/1"), "");
    assert!(resolved.header("cache-status").contains("fwd=stale"));
    assert!(
        resolved
            .header("docker-content-digest")
            .starts_with("sha256:")
    );
    assert_eq!(world.pull(&proxy, "a.test/app:2"), Err(502));
}

#[test]
fn a_client_that_remembers_the_realm_gets_a_token_that_opens_only_public_copies() {
    let world = World::new();
    world.push("1", &[&layer(1)]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    world.pull_as(&proxy, "a.test/secret:1", OWNER).unwrap();
    world.state().is_down = true;
    let answer = proxy.get(world.url("auth.test/token?scope=repository:app:pull"));
    let answer: serde_json::Value = serde_json::from_slice(&answer.body).unwrap();
    let token = format!(
        "Authorization: Bearer {}",
        answer["token"].as_str().unwrap()
    );

    // The registry is back, and does not know the token.
    world.state().is_down = false;
    let statuses = ["a.test/app", "a.test/secret"]
        .map(|it| proxy.get_with(world.at(it, "manifests/1"), &token).status());

    assert_eq!(statuses, [200, 401]);
}

#[test]
fn a_failed_ping_does_not_cost_a_client_its_token() {
    let world = World::new();
    world.push("1", &[b"held"]);
    world.push("2", &[b"new"]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();

    world.state().fails_ping = true;

    for image in ["a.test/app:1", "a.test/other:2"] {
        assert!(world.pull(&proxy, image).is_ok(), "{image}");
    }
}

#[test]
fn no_token_is_made_up_for_a_login_or_for_what_was_never_pulled() {
    let world = World::new();
    world.push("1", &[b"held"]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    world.state().is_down = true;

    let statuses = [
        "scope=repository:app:pull",
        "scope=repository:other:pull",
        "account=owner",
    ]
    .map(|query| {
        proxy
            .get_with(world.url(&format!("auth.test/token?{query}")), OWNER)
            .status()
    });

    assert_eq!(statuses, [200, 502, 502]);
}

#[test]
fn a_repository_whose_realm_has_turned_strangers_away_is_not_stood_in_for() {
    let world = World::new();
    world.push("1", &[b"held"]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    world.state().refuses_strangers = true;
    assert_eq!(world.pull(&proxy, "a.test/app:1"), Err(401));

    world.state().is_down = true;

    assert_eq!(world.pull(&proxy, "a.test/app:1"), Err(502));
}

#[test]
fn a_moved_tag_still_installs_on_a_platform_that_has_not_pulled_it_since() {
    let world = World::new();
    world.push_index("1", &[("amd64", b"old amd64"), ("arm64", b"old arm64")]);
    let proxy = world.proxy();
    let tag = world.at("a.test/app", "manifests/1");
    assert!(
        command(&proxy, &["prefill", &tag, "--platform", "all"])
            .status
            .success()
    );
    world.push_index("1", &[("amd64", b"new amd64"), ("arm64", b"new arm64")]);
    world.pull(&proxy, "a.test/app:1").unwrap();

    world.state().is_down = true;

    let old = vec![b"old amd64".to_vec()];
    assert_eq!(world.pull(&proxy, "a.test/app:1"), Ok(old));
}

#[test]
fn a_look_at_a_newer_file_leaves_the_held_one_to_install_and_to_purge() {
    let world = World::new();
    world.put("/a.bin", &layer(1));
    let proxy = world.proxy();
    let url = world.url("hub.test/org/model/resolve/main/a.bin");
    let offline = || {
        world.state().is_down = true;
        let body = proxy.get(&url).body;
        world.state().is_down = false;
        body
    };
    follow(&proxy, &url, "");

    world.put("/a.bin", &layer(2));
    head(&proxy, &url, "");
    assert!(offline() == layer(1));

    follow(&proxy, &url, "");
    assert!(offline() == layer(2));

    proxy.purge(&["--image", &world.name("hub.test/org/model")]);
    let services = &list(&proxy)["services"];
    assert!(
        services
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["bytes"] == 0),
        "{services}"
    );
}

#[test]
fn under_a_rate_limit_a_moved_tag_gives_the_image_that_is_held() {
    let world = World::new();
    world.push("1", &[b"old"]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    world.push("1", &[b"new"]);
    world.state().is_limited = true;

    assert_eq!(
        world.pull(&proxy, "a.test/app:1"),
        Ok(vec![b"old".to_vec()])
    );
    assert_eq!(world.pull(&proxy, "a.test/unseen:1"), Err(429));
}

#[test]
fn a_tag_whose_new_layers_never_came_gives_the_last_whole_image() {
    let world = World::new();
    world.push("1", &[b"old"]);
    let proxy = world.proxy();
    world.pull(&proxy, "a.test/app:1").unwrap();
    let token = world.log_in(&proxy, "a.test/app", "");
    for version in 0..6 {
        world.push("1", &[&[version]]);
        proxy.get_with(world.at("a.test/app", "manifests/1"), &token);
    }

    proxy.reload(&world.settings("cache.offline = true"));

    assert_eq!(
        world.pull(&proxy, "a.test/app:1"),
        Ok(vec![b"old".to_vec()])
    );
}

#[test]
fn a_lasting_url_answers_with_the_body_and_the_fields_that_its_client_reads() {
    let world = World::new();
    let files = [
        ("a.bin", layer(1)),
        ("a.tgz", layer(2)),
        ("a.json", b"{}".to_vec()),
    ];
    let mut proxy = world.proxy();
    let url = |name: &str| world.url(&format!("hub.test/org/model/resolve/main/{name}"));
    for (name, bytes) in &files {
        world.put(&format!("/{name}"), bytes);
        follow(&proxy, &url(name), "");
    }
    head(&proxy, &url("absent"), "");
    world.state().is_down = true;
    proxy.restart();

    for (name, bytes) in &files {
        let about = head(&proxy, &url(name), "");
        assert_eq!(
            (about.status(), about.header("x-repo-commit")),
            (200, "abc".into()),
            "{name}"
        );
        assert_eq!(about.header("content-length"), bytes.len().to_string());
        let response = proxy.get(url(name));
        assert!(response.body == *bytes && response.header("cache-status").contains("fwd=stale"));
    }
    assert_eq!(head(&proxy, &url("absent"), "").status(), 404);
    assert_eq!(head(&proxy, &url("unseen"), "").status(), 502);
}

#[test]
fn only_a_preset_overrides_proxy_revalidate_and_only_for_what_is_public() {
    for trouble in [hang_up(), status(429), status(503)] {
        for (path, fields, settings, stands_in) in [
            ("/dists/a/InRelease", "Cache-Control: max-age=0", "", true),
            (
                "/left-pad",
                "User-Agent: npm/11 | npm-auth-type: web",
                "",
                true,
            ),
            ("/left-pad", "User-Agent: npm/11 | X-Auth: a", "", false),
            ("/dists/a/InRelease", "", "cache.stale_presets = []", false),
            ("/dists/a/InRelease", "Cookie: a=b", "", false),
            ("/dists/a/InRelease", OWNER, "", false),
            ("/page", "", "", false),
        ] {
            let index = stale("index")
                .etag("a")
                .with("Cache-Control: public, proxy-revalidate");
            let origin = Origin::replying([index, trouble.clone()]);
            let proxy = Proxy::with(settings);
            proxy.get_with(origin.url(path), fields);

            let response = proxy.get_with(origin.url(path), fields);

            assert_eq!(
                response.text() == "index",
                stands_in,
                "{path} {fields} {settings}"
            );
        }
    }
}

#[test]
fn a_signature_file_that_was_missing_is_missing_in_an_outage_and_found_once_it_is_there() {
    for trouble in [hang_up(), status(429), status(503)] {
        for (path, is_repeated) in [("/dists/a/InRelease", true), ("/dists/a/Release", false)] {
            let origin = Origin::new({
                let trouble = trouble.clone();
                move |request| match &*request.header("x-day") {
                    "1" => status(404).body("none"),
                    "2" => trouble.clone(),
                    _ => ok("index"),
                }
            });
            let proxy = Proxy::start();

            let [_, in_outage, after] = [1, 2, 3].map(|day| {
                proxy
                    .get_with(origin.url(path), &format!("X-Day: {day}"))
                    .status()
            });

            assert_eq!((in_outage == 404, after), (is_repeated, 200), "{path}");
        }
    }
}
