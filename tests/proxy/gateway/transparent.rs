//! Transparent mode under the shipped firewall rules. The test's own namespace is the gateway, and
//! two more are the LAN and the internet.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::Arc;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::support::machine::isolated;
use crate::support::program::output;
use crate::support::tls::{Ca, HTTP1, handshake};
use crate::support::*;

const NETWORK: &str = "
    mount -t tmpfs none /run
    echo 1 > /proc/sys/net/ipv4/ip_forward
    echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
    join() {
        ip netns add $1
        ip netns exec $1 sh -c 'echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad'
        echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
        ip link add name $2 type veth peer name eth0 netns $1
        ip address add $3.1/24 dev $2
        ip address add $4::1/64 dev $2
        for host in 2 3; do
            ip -n $1 address add $3.$host/24 dev eth0
            ip -n $1 address add $4::$host/64 dev eth0
        done
        ip link set $2 up
        ip -n $1 link set eth0 up
        ip -n $1 route add default via $3.1
        ip -n $1 route add default via $4::1
    }
    join lan eth1 10.0.0 fd00
    join wan eth2 192.0.2 2001:db8
    nft -f docker/transparent.nft
    nft -f docker/transparent.nft";
const SETTINGS: &str = "server.transparent = '[::]:3131'
    upstream.hosts = { 'site.test' = ['192.0.2.2', '2001:db8::2'], 'other.test' = ['192.0.2.2'] }";
const OURS: [&str; 2] = ["192.0.2.2", "[2001:db8::2]"];
const ANOTHER: [&str; 2] = ["192.0.2.3", "[2001:db8::3]"];

fn shell(script: &str) {
    output(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(env!("CARGO_MANIFEST_DIR")),
    );
}

/// A socket stays in the namespace in which it was made.
fn within<T: Send>(namespace: &str, act: impl FnOnce() -> T + Send) -> T {
    let namespace = File::open(format!("/run/netns/{namespace}")).unwrap();
    let enter_and_act = || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        act()
    };
    std::thread::scope(|scope| scope.spawn(enter_and_act).join().unwrap())
}

/// Gives `test` a proxy with these further settings, and the CA of the sites.
fn gateway(settings: &str, test: impl FnOnce(Proxy, Ca)) {
    isolated(|| {
        shell(NETWORK);
        let ca = Ca::new();
        serve(80, None);
        serve(443, Some(ca.server_config()));
        let roots = format!("upstream.extra_roots = {:?}", ca.certificate_file());
        test(Proxy::with(&format!("{SETTINGS}\n{roots}\n{settings}")), ca);
    });
}

/// The body says whether the request came to the site's address, or to another.
fn serve(port: u16, tls: Option<Arc<ServerConfig>>) {
    fn answer(stream: impl Read + Write, body: &str) {
        let mut wire = Wire(BufReader::new(stream));
        while wire.head().is_whole {
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\nContent-Length: 4\r\n\r\n{body}"
            ));
        }
    }
    let listener = within("wan", || TcpListener::bind(("::", port)).unwrap());
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let is_real = socket.local_addr().unwrap().ip().to_string().ends_with('2');
            let body = if is_real { "real" } else { "fake" };
            let session = tls
                .clone()
                .map(|config| ServerConnection::new(config).unwrap());
            std::thread::spawn(move || match session {
                Some(session) => answer(StreamOwned::new(session, socket), body),
                None => answer(socket, body),
            });
        }
    });
}

fn dial(address: &str, port: u16) -> Wire {
    Wire::on(within("lan", || {
        TcpStream::connect(format!("{address}:{port}")).unwrap()
    }))
}

fn get(address: &str, host: &str, path: &str) -> Message {
    dial(address, 80)
        .ask(&format!("GET {path}"), &format!("Host: {host}"))
        .response()
}

fn get_securely(address: &str, host: &str, trusted_pem: &str) -> io::Result<Message> {
    let mut wire = handshake(dial(address, 443), host, trusted_pem, HTTP1)?;
    Ok(wire.ask("GET /", &format!("Host: {host}")).response())
}

#[test]
#[ignore = "needs iproute2, nftables, and the right to make namespaces"]
fn http_is_judged_and_cached_by_name_and_another_address_poisons_nothing() {
    gateway("access.deny_hosts = ['other.test']", |proxy, _| {
        for (family, (ours, another)) in OURS.into_iter().zip(ANOTHER).enumerate() {
            let path = format!("/{family}");
            let answers = [another, ours, ours].map(|address| get(address, "site.test", &path));

            assert_eq!(
                answers.map(|it| (it.text(), it.is_hit())),
                [("fake", false), ("real", false), ("real", true)]
                    .map(|(body, is_hit)| (body.to_owned(), is_hit))
            );
            assert_eq!(get(ours, "other.test", "/").status(), 403);
        }
        let log = proxy.log(8).join("\n");
        for words in [
            " 10.0.0.2 ",
            " fd00::",
            "http://site.test/1",
            "why=other-address",
        ] {
            assert!(log.contains(words), "{words}: {log}");
        }
    });
}

#[test]
#[ignore = "needs iproute2, nftables, and the right to make namespaces"]
fn https_is_judged_by_its_server_name_and_tunnelled_or_decrypted() {
    gateway("access.deny_hosts = ['other.test']", |proxy, ca| {
        for (ours, another) in OURS.into_iter().zip(ANOTHER) {
            assert_eq!(
                get_securely(ours, "site.test", &ca.pem()).unwrap().text(),
                "real"
            );
            assert_eq!(
                get_securely(another, "site.test", &ca.pem())
                    .unwrap()
                    .text(),
                "fake"
            );
            let refusal = get_securely(ours, "other.test", &ca.pem()).unwrap_err();
            assert!(refusal.to_string().contains("AccessDenied"), "{refusal}");
        }
        assert!(
            proxy
                .log(6)
                .iter()
                .all(|line| line.contains("CONNECT") && line.contains(".test:443"))
        );

        let roots = format!("upstream.extra_roots = {:?}", ca.certificate_file());
        proxy.reload(&format!(
            "{SETTINGS}\n{roots}\nhttps.intercept = ['site.test']"
        ));
        let answers = [ANOTHER[0], OURS[1]]
            .map(|address| get_securely(address, "site.test", &proxy.ca()).unwrap());
        assert_eq!(
            answers.map(|it| (it.text(), it.is_hit())),
            [false, true].map(|is_hit| ("real".to_owned(), is_hit))
        );
    });
}

#[test]
#[ignore = "needs iproute2, nftables, and the right to make namespaces"]
fn an_allowed_name_is_no_pass_to_a_closed_address() {
    gateway("access.allow_hosts = ['site.test']", |proxy, ca| {
        assert_eq!(get(ANOTHER[0], "site.test", "/").text(), "real");
        assert_eq!(
            get_securely(ANOTHER[0], "site.test", &ca.pem())
                .unwrap()
                .text(),
            "real"
        );

        proxy.reload(&format!(
            "{SETTINGS}\naccess.deny_destinations = ['192.0.2.3']"
        ));
        assert_eq!(get(ANOTHER[0], "site.test", "/").status(), 403);
        assert!(get_securely(ANOTHER[0], "site.test", &ca.pem()).is_err());
    });
}

#[test]
#[ignore = "needs iproute2, nftables, and the right to make namespaces"]
fn the_proxy_cannot_loop_into_itself() {
    gateway("", |proxy, ca| {
        assert_eq!(
            dial("10.0.0.1", 3131)
                .ask("GET /", "Host: site.test")
                .response()
                .status(),
            400
        );
        assert_eq!(proxy.get("http://127.0.0.1:3131/").status(), 403);

        shell(
            "nft 'add table inet wrong; add chain inet wrong own { type nat hook output priority -100; tcp dport { 80, 443 } redirect to :3131; }'",
        );

        assert_eq!(get(OURS[0], "site.test", "/").status(), 508);
        assert!(get_securely(OURS[0], "site.test", &ca.pem()).is_err());
        proxy.await_message("firewall");
        assert!(proxy.log(3).len() < 10);
    });
}

#[test]
#[ignore = "needs iproute2, nftables, and the right to make namespaces"]
fn quic_is_refused_and_the_gateways_own_pages_are_left_alone() {
    gateway("", |_proxy, _| {
        let _listening = within("wan", || UdpSocket::bind("[::]:443").unwrap());
        let socket = within("lan", || UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.connect((OURS[0], 443)).unwrap();
        socket.send(b"initial").unwrap();
        assert_eq!(
            socket.recv(&mut [0]).unwrap_err().kind(),
            io::ErrorKind::ConnectionRefused
        );

        let _own = Origin::new_on("0.0.0.0:80", |_| ok("own"));
        assert_eq!(get("192.0.2.1", "gateway", "/").header("via"), "");
    });
}
