//! Two nodes that share Redis, behind HAProxy with the config that is shipped.

use rustix::process::{Pid, Signal, kill_process};

use super::servers::*;
use crate::lan::logged;
use crate::support::*;

fn cluster() -> (Server, [Proxy; 2], Server) {
    let redis = Server::redis(free_address());
    let nodes = nodes(&redis, "access.proxy_protocol_from = ['127.0.0.1']");
    let haproxy = Server::haproxy(&nodes);
    (redis, nodes, haproxy)
}

#[test]
fn a_node_serves_while_its_shared_tier_has_never_answered() {
    let origin = Origin::replying([fresh("x")]);
    let node = Proxy::with(&format!("shared.url = 'redis://{}'", dead_address()));

    assert_eq!(
        [(); 2].map(|()| node.get(origin.url("/")).is_hit()),
        [false, true]
    );
    node.await_message("the shared tier is out of reach");
}

#[test]
#[ignore = "needs haproxy and redis-server"]
fn each_client_stays_on_one_node_under_its_own_address_and_one_miss_serves_all() {
    let body = noise(1, 3 << 20);
    let (redis, nodes, haproxy) = cluster();
    let origin = Origin::replying([fresh(&body)]);
    haproxy.get_from(0, &origin.url("/"));
    redis.await_objects(1);

    for client in (0..16).chain(0..16) {
        let response = haproxy.get_from(client, &origin.url("/"));
        assert!(response.is_hit() && response.body == body);
    }

    eventually("all is logged", || {
        nodes.iter().map(|node| node.log(1).len()).sum::<usize>() == 33
    });
    let [mut first, mut second] = nodes.each_ref().map(|node| logged(node, 1, 2));
    first.dedup();
    second.dedup();
    assert_eq!(first.len() + second.len(), 16, "{first:?} and {second:?}");
    assert_eq!(
        nodes
            .iter()
            .map(|node| node.metric("requests_total{result=\"shared_hit\"}"))
            .sum::<u64>(),
        1
    );
    assert_eq!(origin.count(), 1);
}

#[test]
#[ignore = "needs haproxy and redis-server"]
fn when_a_node_is_killed_its_clients_get_hits_from_the_other() {
    let origin = Origin::replying([fresh("x")]);
    let (redis, mut nodes, haproxy) = cluster();
    let url = |client| origin.url(&format!("/{client}"));
    (0..16).for_each(|client| drop(haproxy.get_from(client, &url(client))));
    redis.await_objects(16);
    nodes[0].log(1);

    nodes[0].kill();

    assert!((0..16).all(|client| haproxy.get_from(client, &url(client)).is_hit()));
    assert_eq!(origin.count(), 16);
}

#[test]
#[ignore = "needs haproxy and redis-server"]
fn when_redis_is_killed_service_goes_on_and_sharing_resumes_with_it() {
    let origin = Origin::replying([fresh("x")]);
    let (redis, nodes, haproxy) = cluster();
    let address = redis.address;

    drop(redis);
    assert!((0..16).all(|client| haproxy.get_from(client, &origin.url("/during")).text() == "x"));
    assert_eq!(origin.count(), 2);
    nodes.iter().for_each(|node| await_shared(node, false));

    let redis = Server::redis(address);
    nodes.iter().for_each(|node| await_shared(node, true));
    haproxy.get_from(0, &origin.url("/after"));
    redis.await_objects(1);
    assert!((0..16).all(|client| haproxy.get_from(client, &origin.url("/after")).is_hit()));
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_or_a_post_on_one_node_reaches_every_node() {
    let origin = Origin::replying([fresh("x")]);
    let redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    let urls = ["/one", "/[a]*/b", "/posted", "/a/b"].map(|path| origin.url(path));
    urls.iter().for_each(|url| drop(second.get(url)));
    redis.await_objects(4);

    first.purge(&[&urls[0]]);
    first.purge(&["--prefix", &origin.url("/[a]*/")]);
    first.send("POST", &urls[2], "");

    redis.await_objects(1);
    eventually("the other node has purged", || {
        second.metric("memory_objects") + second.metric("disk_objects") == 2
    });
    assert_eq!(
        urls.map(|url| second.get(url).is_hit()),
        [false, false, false, true]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn variants_stay_apart_and_private_responses_stay_out() {
    let redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    let origin = Origin::new(|request| match request.target() {
        "/mine" => ok("mine").with("Cache-Control: private, max-age=60"),
        _ => fresh(request.header("x-tongue")).with("Vary: X-Tongue"),
    });
    first.get(origin.url("/mine"));
    first.get_with(origin.url("/"), "X-Tongue: a");
    redis.await_objects(1);

    let answers =
        ["b", "a"].map(|tongue| second.get_with(origin.url("/"), &format!("X-Tongue: {tongue}")));

    assert_eq!(
        answers.map(|answer| (answer.text(), answer.is_hit())),
        [("b".into(), false), ("a".into(), true)]
    );
    assert!(!second.get(origin.url("/mine")).is_hit());
}

#[test]
#[ignore = "needs redis-server"]
fn a_frozen_redis_is_given_up_and_a_purge_made_meanwhile_follows_later() {
    let origin = Origin::replying([fresh("x")]);
    let redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    second.get(origin.url("/old"));
    redis.await_objects(1);

    kill_process(Pid::from_child(&redis.child), Signal::STOP).unwrap();
    assert_eq!(first.get(origin.url("/new")).text(), "x");
    await_shared(&first, false);
    first.purge(&["--all"]);
    kill_process(Pid::from_child(&redis.child), Signal::CONT).unwrap();

    redis.await_objects(0);
    eventually("the other node has purged", || {
        second.metric("memory_objects") == 0
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_that_redis_has_missed_outlasts_a_restart() {
    let origin = Origin::replying([fresh("x")]);
    let redis = Server::redis(free_address());
    let [mut node, _] = nodes(&redis, "");
    node.get(origin.url("/old"));
    redis.await_objects(1);
    kill_process(Pid::from_child(&redis.child), Signal::STOP).unwrap();
    node.get(origin.url("/new"));
    await_shared(&node, false);

    node.purge(&["--all"]);
    node.kill();
    kill_process(Pid::from_child(&redis.child), Signal::CONT).unwrap();
    node.resume();

    await_shared(&node, true);
    assert!(!node.get(origin.url("/old")).is_hit());
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_was_away_catches_up_on_purges() {
    let origin = Origin::replying([fresh("x")]);
    let redis = Server::redis(free_address());
    let [first, mut second] = nodes(&redis, "");
    let [earlier, missed, kept] = ["/earlier", "/missed", "/kept"].map(|path| origin.url(path));
    second.purge(&[&earlier]);
    [&earlier, &missed, &kept]
        .into_iter()
        .for_each(|url| drop(second.get(url)));
    redis.await_objects(3);
    second.stop();

    first.purge(&[&missed]);
    second.resume();
    await_shared(&second, true);

    assert_eq!(
        [&earlier, &missed, &kept].map(|url| second.get(url).is_hit()),
        [true, false, true]
    );
}
