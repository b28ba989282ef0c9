//! A Redis that forgets purges which it has acknowledged.

use super::servers::*;
use crate::support::*;

#[test]
#[ignore = "needs redis-server"]
fn no_kind_of_purge_is_undone_by_an_older_snapshot() {
    let origin = counting_origin();
    let mut redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    let urls = ["/url", "/in/a", "/post?a", "/post?b"].map(|path| origin.url(path));
    urls.iter().for_each(|url| drop(first.get(url)));
    redis.await_objects(4);
    redis.run::<()>("SAVE");
    first.purge(&[&urls[0]]);
    first.purge(&["--prefix", &origin.url("/in/")]);
    first.send("POST", &urls[2], "");

    redis.crash();
    await_connections(&second, 2);
    assert_eq!(
        urls.each_ref().map(|url| second.get(url).text()),
        ["2", "2", "2", "1"]
    );

    await_connections(&first, 2);
    first.purge(&["--all"]);
    redis.crash();
    await_connections(&first, 3);
    assert_eq!(first.get(&urls[3]).text(), "2");
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_has_restarted_repeats_a_lost_purge_and_spares_what_was_stored_since() {
    let origin = counting_origin();
    let mut redis = Server::redis(free_address());
    let [mut purger, mut absent] = nodes(&redis, "");
    let [old, new] = ["/old", "/new"].map(|path| origin.url(path));
    absent.get(&old);
    redis.await_objects(1);
    redis.run::<()>("SAVE");
    absent.stop();
    purger.purge(&["--all"]);
    purger.kill();
    redis.crash();
    absent.resume();
    await_shared(&absent, true);
    absent.get(&new);
    redis.await_objects(2);

    purger.resume();
    await_shared(&purger, true);

    assert_eq!([&old, &new].map(|url| purger.get(url).text()), ["2", "1"]);
    eventually("the other node has purged", || {
        absent.get(&old).text() != "1"
    });
    assert_eq!(
        absent
            .get(&new)
            .header("cache-status")
            .matches("shared")
            .count(),
        0
    );
    assert_eq!(absent.get(&new).text(), "1");
}

#[test]
#[ignore = "needs redis-server"]
fn the_purges_in_an_older_snapshot_do_not_run_again() {
    let origin = counting_origin();
    let mut redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    first.purge(&["--all"]);
    redis.run::<()>("SAVE");
    first.purge(&["--all"]);
    redis.await_heartbeats(4);
    second.get(origin.url("/kept"));

    redis.crash();
    await_connections(&second, 2);

    assert!(second.get(origin.url("/kept")).is_hit());
}

#[test]
#[ignore = "needs redis-server"]
fn an_evicted_journal_is_put_back_for_a_node_that_was_away() {
    let origin = counting_origin();
    let redis = Server::redis(free_address());
    let [first, mut second] = nodes(&redis, "");
    let url = origin.url("/");
    second.get(&url);
    second.stop();
    first.purge(&[&url]);
    first.get(&url);
    redis.await_objects(1);
    redis.await_heartbeats(1);

    redis.run::<()>("DEL forecache:purges");
    eventually("the journal is back", || !redis.journal().is_empty());
    second.resume();
    await_shared(&second, true);

    assert_ne!(second.get(&url).text(), "1");
    assert_eq!(first.get(&url).text(), "2");
}
