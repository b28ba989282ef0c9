//! Connections opened ahead of the tunnels that usually follow another.

use std::net::SocketAddr;

use crate::support::*;

fn server() -> Origin {
    Origin::replying([ok("hello")])
}

/// Opens and uses a tunnel to each target in turn, as client number `client`.
fn visit(proxy: &Proxy, client: u8, targets: &[SocketAddr]) {
    for target in targets {
        let mut wire = Wire::between(&format!("127.0.1.{client}"), proxy.address);
        assert_eq!(
            wire.ask(&format!("CONNECT {target}"), "").head().status(),
            200
        );
        assert_eq!(wire.ask("GET /", "Host: h").response().text(), "hello");
    }
}

fn taught(settings: &str, targets: &[SocketAddr]) -> Proxy {
    let proxy = Proxy::with(settings);
    (1..=2).for_each(|client| visit(&proxy, client, targets));
    proxy
}

/// Opened, used and wasted.
fn counts(proxy: &Proxy) -> [u64; 3] {
    let stats = proxy.stats();
    ["opened", "used", "wasted"].map(|name| stats["warm_sockets"][name].as_u64().unwrap())
}

#[test]
fn a_tunnel_that_followed_twice_starts_on_a_warm_socket() {
    let page = server();
    let assets = server();
    let proxy = taught("", &[page.address, assets.address]);

    visit(&proxy, 3, &[page.address]);
    eventually("the socket is warm", || counts(&proxy) == [1, 0, 0]);
    assert_eq!(assets.count(), 2);
    visit(&proxy, 3, &[assets.address]);

    assert_eq!((counts(&proxy), assets.connections()), ([1, 1, 0], 3));
}

#[test]
fn there_are_no_more_warm_sockets_than_allowed_and_unused_ones_are_closed() {
    let servers = [(); 4].map(|()| server());
    let proxy = taught(
        "https.warm_sockets = 2",
        &servers.each_ref().map(|server| server.address),
    );

    visit(&proxy, 3, &[servers[0].address]);

    eventually("they are given up", || counts(&proxy)[2] >= 2);
    assert_eq!(counts(&proxy), [2, 0, 2]);
}

#[test]
fn a_warm_socket_that_the_origin_has_closed_is_not_used() {
    let turn = std::sync::atomic::AtomicUsize::new(0);
    let closed = Gate::default();
    let has_closed = closed.clone();
    let assets = Origin::speaking(move |mut wire| {
        if turn.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 2 {
            drop(wire);
            return has_closed.open();
        }
        wire.head();
        wire.send("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello");
    });
    let page = server();
    let proxy = taught("", &[page.address, assets.address]);

    visit(&proxy, 3, &[page.address]);
    closed.wait();
    visit(&proxy, 3, &[assets.address]);

    assert_eq!(counts(&proxy), [1, 0, 1]);
}

#[test]
fn no_socket_is_warmed_where_the_client_may_not_go() {
    let [page, by_host, by_address, open] =
        [1, 2, 3, 1].map(|host| Origin::new_on(&format!("127.0.0.{host}:0"), |_| ok("hello")));
    let proxy = taught(
        "",
        &[
            page.address,
            by_host.address,
            by_address.address,
            open.address,
        ],
    );
    proxy.reload("access = { deny_hosts = ['127.0.0.2'], deny_destinations = ['127.0.0.3'] }");

    visit(&proxy, 3, &[page.address]);
    eventually("the permitted socket is warm", || open.connections() == 3);
    visit(&proxy, 3, &[open.address]);

    assert_eq!(
        (
            counts(&proxy),
            by_host.connections(),
            by_address.connections()
        ),
        ([1, 1, 0], 2, 2)
    );
}
