//! What the journal holds, and what nodes that know only its first format make of it.

use super::servers::*;

#[test]
#[ignore = "needs redis-server"]
fn a_purge_with_a_query_is_exact_on_other_nodes_and_keeps_the_query_to_itself() {
    let origin = counting_origin();
    let redis = Server::redis(free_address());
    let [mut first, mut second] = nodes(&redis, "");
    let urls = ["secret=1", "secret=2", "secret=3&more", "other"]
        .map(|query| origin.url(&format!("/index.php?{query}")));
    urls.iter().for_each(|url| drop(second.get(url)));
    redis.await_objects(4);
    second.stop();

    first.send("POST", &urls[0], "");
    first.purge(&[&urls[1]]);
    first.purge(&["--prefix", &origin.url("/index.php?secret=3")]);
    first.stop();
    redis.await_objects(1);
    redis.run::<()>(&format!("DEL forecache:1:{}", urls[3]));
    second.resume();
    await_shared(&second, true);

    assert_eq!(urls.map(|url| second.get(url).text()), ["2", "2", "2", "1"]);
    let ledger = std::fs::read_to_string(first.data("recent-purges.json")).unwrap();
    assert!(!(redis.journal().concat() + &ledger).contains("secret"));
}

#[test]
#[ignore = "needs redis-server"]
fn purges_pass_both_ways_in_format_1() {
    let origin = counting_origin();
    let redis = Server::redis(free_address());
    let node = node(redis.address, "");
    node.get(origin.url("/theirs?a"));

    node.send("POST", origin.url("/ours?a"), "");
    let [_, value] = redis.journal().try_into().unwrap();
    let (_, purge): (u64, serde_json::Value) = serde_json::from_str(&value).unwrap();
    assert_eq!(purge, serde_json::json!({ "prefix": origin.url("/ours?") }));

    let theirs = serde_json::json!([7, { "url": origin.url("/theirs?a") }]);
    redis.run::<()>(&format!("XADD forecache:purges * purge {theirs}"));
    await_in_memory(&node, 0);
}
