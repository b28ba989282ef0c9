//! Serving a network: auto-configuration, passwords, a parent, and clients behind another proxy.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

/// Clients off this machine may not reach the tests' origins without it.
pub const OPEN_LOOPBACK: &str = "access.allow_destinations = ['127.0.0.1']\naccess.deny_ports = []";

fn signed(credentials: &str) -> String {
    format!(
        "Proxy-Authorization: Basic {}",
        BASE64_STANDARD.encode(credentials)
    )
}

fn password_file(user: &str, password: &str) -> (tempfile::NamedTempFile, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let hash = bcrypt::hash_with_result(password, 4)
        .unwrap()
        .format_for_version(bcrypt::Version::TwoY);
    std::fs::write(&file, format!("# staff\n{user}:{hash}\n")).unwrap();
    let config = format!("access.password_file = '{}'", file.path().display());
    (file, config)
}

/// One field of each of the log's lines, counted from 0, in sorted order.
pub fn logged(proxy: &Proxy, lines: usize, field: usize) -> Vec<String> {
    let mut values: Vec<_> = proxy
        .log(lines)
        .iter()
        .map(|line| line.split_whitespace().nth(field).unwrap().into())
        .collect();
    values.sort();
    values
}

#[test]
fn the_auto_config_names_the_proxy_as_the_client_did_and_falls_back_to_direct() {
    let proxy = Proxy::start();
    let own = proxy.address.to_string();

    for (target, host, named) in [
        ("/proxy.pac", "gateway.test:8080", "gateway.test:8080"),
        (
            "/wpad.dat",
            "wpad",
            &format!("wpad:{}", proxy.address.port()),
        ),
        ("/proxy.pac", "a\";alert(1);\"", &own),
        (&format!("http://{own}/proxy.pac"), &own, &own),
    ] {
        let script = proxy.get_with(target, &format!("Host: {host}"));
        assert_eq!(
            script.header("content-type"),
            "application/x-ns-proxy-autoconfig"
        );
        assert!(
            script
                .text()
                .contains(&format!("return \"PROXY {named}; DIRECT\";")),
            "{}",
            script.text()
        );
    }
}

#[test]
fn another_sites_auto_config_is_relayed() {
    let origin = Origin::replying([ok("theirs")]);
    let proxy = Proxy::start();

    assert_eq!(proxy.get(origin.url("/proxy.pac")).text(), "theirs");
}

#[test]
fn with_a_password_file_hits_and_tunnels_need_the_password_and_the_auto_config_does_not() {
    let (_file, config) = password_file("desk", "pass:wörd");
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::with(&config);
    let connect = |fields: &str| {
        proxy
            .connect()
            .ask(&format!("CONNECT {}", origin.address), fields)
            .head()
            .status()
    };

    assert_eq!(
        proxy
            .get_with(origin.url("/"), &signed("desk:pass:wörd"))
            .status(),
        200
    );
    assert_eq!(logged(&proxy, 1, 7), ["desk"]);
    for wrong in [
        "",
        &signed("desk:pass"),
        &signed("other:pass:wörd"),
        &signed("desk"),
        "Proxy-Authorization: Basic !",
    ] {
        let refusal = proxy.get_with(origin.url("/"), wrong);
        assert_eq!((refusal.status(), connect(wrong)), (407, 407), "{wrong}");
        assert!(
            refusal
                .header("proxy-authenticate")
                .starts_with("Basic realm=")
        );
    }
    assert_eq!(connect(&signed("desk:pass:wörd")), 200);
    assert_eq!(proxy.get("/proxy.pac").status(), 200);
}

#[test]
fn a_reload_ends_a_password_that_was_remembered() {
    let [(_old, old), (_new, new)] = ["old", "new"].map(|password| password_file("desk", password));
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::with(&old);
    let statuses = || {
        ["desk:old", "desk:new"]
            .map(|given| proxy.get_with(origin.url("/"), &signed(given)).status())
    };

    assert_eq!(statuses(), [200, 407]);
    proxy.reload(&new);
    assert_eq!(statuses(), [407, 200]);
}

#[test]
fn a_parent_gets_our_credentials_and_all_but_the_bypassed_hosts() {
    let origin = Origin::replying([ok("x")]);
    let (_file, passwords) = password_file("child", "secret");
    let hosts = "upstream.hosts = { 'far.test' = ['127.0.0.1'], 'near.test' = ['127.0.0.1'] }";
    let parent = Proxy::with(&format!("{passwords}\n{hosts}"));
    let child = Proxy::with(&format!(
        "upstream.parent = 'http://child:secret@{}'\nupstream.parent_bypass = ['near.test']\n{hosts}",
        parent.address
    ));
    let [near, far] = ["near", "far"].map(|host| format!("{host}.test:{}", origin.address.port()));

    for site in [&near, &far] {
        assert_eq!(child.get(format!("http://{site}/")).text(), "x");
        assert_eq!(child.tunnel(site).ask("GET /", "").response().text(), "x");
    }

    assert_eq!(
        logged(&parent, 2, 6),
        [far.clone(), format!("http://{far}/")]
    );
    assert_eq!(logged(&parent, 2, 7), ["child"; 2]);
}

#[test]
fn the_proxy_protocol_names_the_client_only_from_a_trusted_peer() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::with(&format!(
        "{OPEN_LOOPBACK}\naccess.proxy_protocol_from = ['127.0.0.2']"
    ));
    let status = |peer, header: &[u8]| {
        let mut wire = Wire::between(peer, proxy.address);
        wire.send(header);
        wire.ask(&format!("GET {}", origin.url("/")), "")
            .response()
            .status()
    };
    let binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x0a\0\0\x02\x0a\0\0\x09\0\x01\0\x02";

    assert_eq!(
        status("127.0.0.2", b"PROXY TCP4 10.0.0.1 10.0.0.9 1 2\r\n"),
        200
    );
    assert_eq!(status("127.0.0.2", binary), 200);
    assert_eq!(
        status("127.0.0.2", b"PROXY TCP4 192.0.2.1 10.0.0.9 1 2\r\n"),
        403
    );
    assert_eq!(logged(&proxy, 3, 2), ["10.0.0.1", "10.0.0.2", "192.0.2.1"]);
    assert_eq!(
        status("127.0.0.3", b"PROXY TCP4 10.0.0.1 10.0.0.9 1 2\r\n"),
        400
    );
    assert_eq!(status("127.0.0.2", b""), 0);
}

#[test]
fn x_forwarded_for_names_the_client_only_from_a_trusted_peer() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::with(&format!(
        "{OPEN_LOOPBACK}\naccess.forwarded_for_from = ['127.0.0.2']"
    ));

    for peer in ["127.0.0.2", "127.0.0.3"] {
        let fields = "X-Forwarded-For: 10.9.9.9, 10.0.0.1";
        Wire::between(peer, proxy.address)
            .ask(&format!("GET {}", origin.url("/")), fields)
            .response();
    }

    assert_eq!(logged(&proxy, 2, 2), ["10.0.0.1", "127.0.0.3"]);
    let forwarded: Vec<_> = origin
        .requests()
        .iter()
        .map(|request| request.header("x-forwarded-for"))
        .collect();
    // From any other peer it is a field like the rest, and gains no address.
    assert_eq!(forwarded, ["", "10.9.9.9, 10.0.0.1"]);
}
