//! A Redis that answers reads, and refuses some or all writes.

use super::servers::*;
use crate::support::*;

#[test]
#[ignore = "needs redis-server"]
fn a_full_redis_still_gives_hits_and_carries_purges() {
    let origin = counting_origin();
    let redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    let [kept, posted] = ["/kept", "/posted"].map(|path| origin.url(path));
    second.get(&kept);
    second.get(&posted);
    redis.await_objects(2);
    redis.run::<()>("CONFIG SET maxmemory 1");

    first.send("POST", &posted, "");

    await_in_memory(&second, 1);
    assert_eq!(
        [&kept, &posted].map(|url| first.get(url).text()),
        ["1", "2"]
    );
}

/// `refuse` is run before a purge, and `relent` once the purge has waited.
fn a_purge_waits_while_hits_go_on(refuse: impl Fn(&Server), relent: &str) {
    let origin = counting_origin();
    let redis = Server::redis(free_address());
    let [first, second] = nodes(&redis, "");
    let [kept, purged] = ["/kept", "/in/purged"].map(|path| origin.url(path));
    second.get(&kept);
    second.get(&purged);
    redis.await_objects(2);
    refuse(&redis);

    first.purge(&["--prefix", &origin.url("/in/")]);
    redis.await_heartbeats(4);
    assert_eq!(
        [&kept, &purged].map(|url| first.get(url).text()),
        ["1", "2"]
    );

    redis.run::<()>(relent);
    await_in_memory(&second, 1);
    assert_ne!(second.get(&purged).text(), "1");
    assert_eq!(first.messages().matches("refuses commands").count(), 1);
    assert!(!first.messages().contains("out of reach"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_waits_for_a_full_redis_that_forbids_scripts() {
    let refuse = |redis: &Server| {
        redis.run::<()>("ACL SETUSER default -eval");
        redis.run::<()>("CONFIG SET maxmemory 1");
    };
    a_purge_waits_while_hits_go_on(refuse, "CONFIG SET maxmemory 0");
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_waits_for_a_redis_that_cannot_save() {
    let refuse = |redis: &Server| {
        // A folder cannot be replaced by the new snapshot.
        std::fs::create_dir(redis.folder.path().join("dump.rdb")).unwrap();
        redis.run::<()>("CONFIG\tSET\tsave\t3600 1");
        redis.run::<()>("BGSAVE");
        eventually("Redis refuses", || redis.try_run::<()>("DEL none").is_err());
    };
    a_purge_waits_while_hits_go_on(refuse, "CONFIG SET stop-writes-on-bgsave-error no");
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_from_before_a_purge_gives_all_but_the_purged_object() {
    let origin = counting_origin();
    let mut redis = Server::redis(free_address());
    let [mut first, second] = nodes(&redis, "");
    let [kept, purged] = ["/kept", "/purged"].map(|path| origin.url(path));
    second.get(&kept);
    second.get(&purged);
    redis.await_objects(2);
    redis.run::<()>("SAVE");
    drop(second);
    first.purge(&[&purged]);
    first.stop();
    redis.crash();
    let primary = dead_address();
    redis.run::<()>(&format!("REPLICAOF {} {}", primary.ip(), primary.port()));

    first.resume();
    await_shared(&first, true);

    assert_eq!(
        [&kept, &purged].map(|url| first.get(url).text()),
        ["1", "2"]
    );
    redis.run::<()>("REPLICAOF NO ONE");
    redis.await_objects(1);
}
