//! The pacer on real sockets. Loopback is the LAN, so a parent with a set rate stands for the link.

use crate::support::*;

fn behind(parent: &Origin, more: &str) -> Proxy {
    Proxy::with(&format!(
        "upstream.parent = '{}'\nlink.rate = '80Mbit'\n{more}",
        parent.url("")
    ))
}

/// Sends without end, as a response or in a tunnel.
fn endless() -> Origin {
    Origin::speaking(|mut wire| {
        wire.head();
        wire.send("HTTP/1.1 200 OK\r\nCache-Control: no-store\r\n\r\n");
        for _ in 0..10_000 {
            if !wire.send([0; 1 << 16]) {
                return;
            }
        }
    })
}

#[test]
fn a_download_and_an_open_tunnel_are_held_back_and_shown_until_pacing_is_turned_off() {
    let parent = endless();
    for is_tunnel in [false, true] {
        let proxy = behind(&parent, "");
        let mut wire = proxy.connect();
        let line = if is_tunnel {
            "CONNECT a.test:443"
        } else {
            "GET http://a.test/"
        };
        wire.ask(line, "").head();
        let mut link_when = |what: &str, holds: &dyn Fn(&serde_json::Value) -> bool| {
            eventually(what, || {
                wire.bytes(1 << 20).len() == 1 << 20 && holds(&proxy.stats()["link"])
            });
            proxy.stats()["link"].clone()
        };

        let link = link_when("it is paced", &|link| {
            link["is_pacing"] == true && link["users"][0].is_object()
        });
        assert_eq!(link["bits_per_second"], 80_000_000);
        assert_eq!(link["users"][0]["client"], "127.0.0.1");
        assert_eq!(link["users"][0]["tunnels"], u64::from(is_tunnel));
        assert!(proxy.metric("link_bytes_total") > 1 << 20);

        proxy.reload("link.rate = 'off'");
        link_when("it is released", &|link| link["is_pacing"] == false);
    }
}

#[test]
fn a_paced_download_arrives_whole_and_a_client_that_is_not_logged_is_not_named() {
    let body = noise(1, 12 << 20);
    let gate = Gate::default();
    let parent = Origin::replying([fresh(&body).pausing_at(11 << 20, &gate)]);
    let proxy = behind(&parent, "log.exclude = ['127.0.0.1']");

    std::thread::scope(|scope| {
        let download = scope.spawn(|| proxy.get("http://a.test/"));
        eventually("an unnamed user is shown", || {
            let user = &proxy.stats()["link"]["users"][0];
            user["connections"] == 1 && user["client"].is_null() && user["host"].is_null()
        });
        gate.open();
        assert!(download.join().unwrap().body == body);
    });
}

#[test]
fn an_origin_on_the_lan_is_no_user_of_the_link() {
    let body = noise(1, 4 << 20);
    let origin = Origin::replying([ok(&body)]);
    let proxy = Proxy::with("link.rate = '8kbit'");

    assert!(proxy.get(origin.url("/")).body == body);
    assert_eq!(proxy.metric("link_bytes_total"), 0);
}

#[test]
fn an_ambiguous_rate_is_refused_with_the_accepted_forms() {
    for rate in ["2M", "2000000", "2Mb"] {
        let output = forecache(&["check", "--set", &format!("link.rate={rate}")]);

        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success());
        assert!(
            ["link.rate", "bits or bytes", "2Mbit", "250KB"]
                .iter()
                .all(|words| error.contains(words)),
            "{error}"
        );
    }
}
