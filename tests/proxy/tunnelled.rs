//! Sites and clients for which the proxy cannot stand in, and which it tunnels instead.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rustls::{ClientConfig, ClientConnection};

use crate::support::tls::*;
use crate::support::*;

fn origin() -> Origin {
    Origin::replying([fresh("content")])
}

/// What a client gets that trusts the origin, and not the proxy's CA.
fn get_tunnelled(site: &Site, proxy: &Proxy, trusted_pem: &str) -> String {
    let mut wire = site.handshake(proxy, "site.test", trusted_pem).unwrap();
    wire.ask("GET /", "Host: site.test").response().text()
}

#[track_caller]
fn assert_shown(proxy: &Proxy, reason: &str) {
    let is_its_line =
        |line: &String| line.contains("TCP_TUNNEL") && line.ends_with(&format!("why={reason}"));
    eventually("the log says why", || proxy.log(1).iter().any(is_its_line));
    let listed = &proxy.stats()["tunnelled_hosts"][0];
    assert_eq!(listed["reason"], reason);
    assert!(listed["name"].as_str().unwrap().starts_with("site.test:"));
    let warning = "is tunnelled, and so not cached";
    proxy.await_message(warning);
    assert_eq!(proxy.messages().matches(warning).count(), 1);
}

#[test]
fn a_site_that_we_cannot_verify_is_left_for_the_client_to_judge() {
    let mut site = Site::new(origin());
    let real = std::mem::replace(&mut site.ca, Ca::new());
    let proxy = site.intercepted("");

    for _ in 0..2 {
        assert_eq!(get_tunnelled(&site, &proxy, &real.pem()), "content");
    }

    assert!(site.handshake(&proxy, "site.test", &proxy.ca()).is_err());
    assert_eq!(site.connections(), 4, "it is probed only once");
    assert_shown(&proxy, "unverified-origin");
}

#[test]
fn a_site_that_shares_no_cipher_with_us_is_tunnelled() {
    let alert = |description| [21, 3, 3, 0, 2, 2, description];
    let turn = std::sync::atomic::AtomicU8::new(40);
    let origin = Origin::speaking(move |mut wire| {
        let length = wire
            .bytes(5)
            .last_chunk()
            .map_or(0, |&size| u16::from_be_bytes(size));
        wire.bytes(length.into());
        // `handshake_failure` for our probe, and then `access_denied`, which is never ours.
        wire.send(alert(
            turn.fetch_add(9, std::sync::atomic::Ordering::SeqCst),
        ));
    });
    let proxy =
        Proxy::with("upstream.hosts = { 'site.test' = ['127.0.0.1'] }\nhttps.intercept = ['*']");

    let tunnel = proxy.tunnel(format!("site.test:{}", origin.address.port()));
    let error = handshake(tunnel, "site.test", &proxy.ca(), HTTP1)
        .err()
        .unwrap();

    assert!(error.to_string().contains("AccessDenied"), "{error}");
    assert_shown(&proxy, "origin-tls");
}

#[test]
fn a_site_that_asks_for_a_client_certificate_is_tunnelled_each_time_that_it_is_probed() {
    let site = Site::asking_for_certificates(origin());
    let proxy = site.intercepted("https.tunnel_after_refusal = '1s'");
    // This leaves something stored, and a session in which the site would not ask again.
    proxy.get(site.url("/"));

    let mut tunnels = 0;
    eventually("it has been probed again", || {
        assert_eq!(get_tunnelled(&site, &proxy, &site.ca.pem()), "content");
        tunnels += 1;
        proxy.reload(
            &(site.settings() + "https = { intercept = ['*'], tunnel_after_refusal = '1s' }"),
        );
        site.connections() > tunnels + 1
    });

    assert_shown(&proxy, "client-certificate");
}

#[test]
fn a_stored_site_that_we_can_no_longer_verify_fails_once_and_is_then_tunnelled() {
    let mut site = Site::new(origin());
    let proxy = site.intercepted("");
    site.get(&proxy, "/stored");
    let real = std::mem::replace(&mut site.ca, Ca::new());
    proxy.reload(&(site.settings() + "https.intercept = ['*']"));

    let client = Http2::to(&site, &proxy);
    assert!(client.get(&site.url("/stored")).is_hit());
    assert_eq!(client.get(&site.url("/new")).status(), 502);

    eventually("the client is told to connect anew", || client.is_closed());
    assert_eq!(get_tunnelled(&site, &proxy, &real.pem()), "content");
}

/// One of which `/stored` is stored, and which then hangs up on that many handshakes.
fn stored_site_that_hangs_up(times: usize) -> (Site, Proxy) {
    let site = Site::new(Origin::replying([
        fresh("content").with("Connection: close")
    ]));
    let proxy = site.intercepted("");
    site.get(&proxy, "/stored");
    site.front.hang_ups.store(times, SeqCst);
    assert_eq!(site.get(&proxy, "/new").status(), 502);
    (site, proxy)
}

#[test]
fn a_site_that_hangs_up_on_everyone_is_down_and_what_is_stored_is_served() {
    let (site, proxy) = stored_site_that_hangs_up(usize::MAX);

    assert!(site.get(&proxy, "/stored").is_hit());
    site.front.hang_ups.store(0, SeqCst);
    assert_eq!(site.get(&proxy, "/new").text(), "content");
}

#[test]
fn a_site_that_hangs_up_only_on_us_is_tunnelled() {
    // On the request, and then on the next tunnel's probe.
    let (site, proxy) = stored_site_that_hangs_up(2);

    assert_eq!(get_tunnelled(&site, &proxy, &site.ca.pem()), "content");
    assert_shown(&proxy, "origin-tls");
}

#[test]
#[ignore = "needs openssl"]
fn a_site_that_asks_to_renegotiate_is_told_no_and_does_not_wait() {
    let names = rcgen::CertificateParams::new(["site.test".to_owned()])
        .unwrap()
        .subject_alt_names;
    let ca = Ca::adjusted(|own| {
        own.subject_alt_names = names;
        own.key_usages
            .push(rcgen::KeyUsagePurpose::DigitalSignature);
    });
    let mut server = Command::new("openssl")
        .args([
            "s_server",
            "-www",
            "-tls1_2",
            "-naccept",
            "1",
            "-accept",
            "127.0.0.1:0",
            "-cert",
        ])
        .arg(ca.certificate_file())
        .arg("-key")
        .arg(ca.key_file())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let port = lines.find_map(|line| Some(line.strip_prefix("ACCEPT 127.0.0.1:")?.to_owned()));
    let site = format!("site.test:{}", port.unwrap());
    let proxy = Proxy::with(&format!(
        "upstream = {{ hosts = {{ 'site.test' = ['127.0.0.1'] }}, extra_roots = {:?} }}\nhttps.intercept = ['*']",
        ca.certificate_file()
    ));

    let mut wire = handshake(proxy.tunnel(&site), "site.test", &proxy.ca(), HTTP1).unwrap();
    let first = wire
        .ask("GET /renegcert", &format!("Host: {site}"))
        .response();
    _ = server.kill();
    _ = server.wait();

    assert_eq!(first.status(), 200);
    assert!(first.text().contains("s_server"));
}

#[test]
fn a_self_signed_certificate_among_the_extra_roots_is_trusted_for_its_own_names() {
    let site = Site::self_signed(origin());
    let proxy = site.intercepted("");

    assert_eq!(site.get(&proxy, "/").text(), "content");
    assert!(site.get(&proxy, "/").is_hit());
    assert!(site.handshake(&proxy, "other.test", &proxy.ca()).is_err());
}

#[test]
fn a_client_that_cannot_use_our_key_is_tunnelled_at_once() {
    let site = Site::new(origin());
    let proxy = site.intercepted("");
    let mut rsa_only = Arc::unwrap_or_clone(crypto());
    rsa_only
        .cipher_suites
        .retain(|suite| format!("{suite:?}").contains("ECDHE_RSA"));
    let builder = ClientConfig::builder_with_provider(rsa_only.into())
        .with_protocol_versions(&[&rustls::version::TLS12])
        .unwrap();
    let config = builder
        .with_root_certificates(roots(&proxy.ca()))
        .with_no_client_auth();
    let mut client = ClientConnection::new(config.into(), "site.test".try_into().unwrap()).unwrap();

    // This site has no RSA key either, but it is the one to say so.
    let mut socket = proxy.tunnel(site.at("site.test")).0.into_inner();
    let error = client.complete_io(&mut socket).unwrap_err();
    drop(socket);

    assert_eq!(site.connections(), 1, "{error}");
    assert_shown(&proxy, "client-tls");
    assert_eq!(site.get(&proxy, "/").text(), "content");
}

#[test]
fn a_body_that_ends_without_close_notify_is_passed_on_whole_and_not_stored() {
    let ca = Ca::new();
    let config = ca.server_config();
    let origin = Origin::speaking(move |wire| {
        let session = rustls::ServerConnection::new(config.clone()).unwrap();
        let stream = rustls::StreamOwned::new(session, wire.0.into_inner());
        let mut wire = Wire(BufReader::new(stream));
        let target = wire.head().target().to_owned();
        let lifetime = if target == "/private" {
            "private"
        } else {
            "max-age=60"
        };
        wire.send(format!(
            "HTTP/1.0 200 OK\r\nCache-Control: {lifetime}\r\n\r\n"
        ));
        wire.send(noise(1, 700_000));
        if target == "/marked" {
            wire.0.get_mut().conn.send_close_notify();
        }
        _ = wire.0.get_mut().flush();
    });
    let proxy = Proxy::with(&format!(
        "upstream.extra_roots = {:?}",
        ca.certificate_file()
    ));

    for (path, is_stored) in [("/private", false), ("/unmarked", false), ("/marked", true)] {
        let url = format!("https://{}{path}", origin.address);
        let responses = [proxy.get(&url), proxy.get(&url)];

        assert!(
            responses
                .iter()
                .all(|it| it.is_whole && it.body == noise(1, 700_000)),
            "{path}"
        );
        assert_eq!(responses[1].is_hit(), is_stored, "{path}");
    }
}

const NO_PROGRAMS: &str = "access.rules = [{ action = 'deny', path_regex = ['exe$'] }]";

#[test]
fn refusing_our_certificate_is_no_way_around_a_rule_on_paths() {
    let site = Site::new(origin());
    let proxy = site.intercepted(NO_PROGRAMS);

    for _ in 0..2 {
        assert!(site.handshake(&proxy, "site.test", &site.ca.pem()).is_err());
        proxy.await_message("whose requests access.rules[0] has to see");
    }

    assert_eq!(site.get(&proxy, "/a.exe").status(), 403);
    assert_eq!(site.get(&proxy, "/a.txt").text(), "content");
}

#[test]
fn a_site_that_cannot_be_decrypted_is_refused_where_a_rule_has_to_see_its_paths() {
    let mut site = Site::new(origin());
    let real = std::mem::replace(&mut site.ca, Ca::new());
    let proxy = site.intercepted(NO_PROGRAMS);

    assert!(site.handshake(&proxy, "site.test", &real.pem()).is_err());

    proxy.await_message("is refused, as access.rules[0] has to see its requests");
    let connect = format!("CONNECT {}", site.at("site.test"));
    let page = proxy.connect().ask(&connect, "Host: site.test").response();
    assert_eq!(page.status(), 403);
    assert!(page.text().contains("cannot be decrypted"));
    assert_eq!(site.connections(), 1, "only the probe has reached it");
}

#[test]
fn another_protocol_is_no_way_around_a_rule_on_paths() {
    let site = Site::new(origin());
    let proxy = site.intercepted(NO_PROGRAMS);

    let tunnel = proxy.tunnel(site.at("site.test"));
    assert!(handshake(tunnel, "site.test", &site.ca.pem(), "imap").is_err());

    assert_eq!(site.connections(), 0);
}

#[test]
fn a_rule_on_another_hosts_paths_loses_no_site() {
    let mut site = Site::new(origin());
    let real = std::mem::replace(&mut site.ca, Ca::new());
    let proxy = site.intercepted(&NO_PROGRAMS.replace(" }", ", hosts = ['other.test'] }"));

    assert_eq!(get_tunnelled(&site, &proxy, &real.pem()), "content");
}
