//! The CA of interception, and the certificates that it signs.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rcgen::{GeneralSubtree, IsCa, NameConstraints};
use x509_parser::parse_x509_certificate;

use crate::support::tls::*;
use crate::support::*;

fn site() -> Site {
    Site::new(Origin::replying([fresh("content")]))
}

fn own_ca(certificate: &Ca, key: &Ca) -> String {
    format!(
        "https.ca_cert = {:?}\nhttps.ca_key = {:?}",
        certificate.certificate_file(),
        key.key_file()
    )
}

/// What `forecache check` has against these settings.
fn complaint(settings: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, settings).unwrap();
    let output = forecache(&["check", "--config", file.path().to_str().unwrap()]);
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn the_ca_is_made_on_first_need_with_a_private_key_and_is_kept() {
    let mut proxy = Proxy::start();
    proxy.reload("https.intercept = ['site.test']");

    let served = proxy.ca();
    assert_eq!(
        served,
        std::fs::read_to_string(proxy.data("ca/ca.pem")).unwrap()
    );
    assert!(served.starts_with("-----BEGIN CERTIFICATE-----") && !served.contains("KEY"));
    assert_eq!(
        proxy
            .data("ca/ca.key")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );

    proxy.restart();
    assert_eq!(proxy.ca(), served);
}

#[test]
fn a_leaf_is_reused_and_no_serial_repeats_across_hosts_and_restarts() {
    let site = site();
    let mut proxy = site.intercepted("");
    let serials = |proxy: &Proxy| {
        ["site.test", "other.test"].map(|host| {
            let leaf = leaf(&site.handshake(proxy, host, &proxy.ca()).unwrap());
            parse_x509_certificate(&leaf)
                .unwrap()
                .1
                .raw_serial()
                .to_vec()
        })
    };

    let before = serials(&proxy);
    assert_eq!(serials(&proxy), before);

    proxy.restart();
    assert_eq!(
        before
            .into_iter()
            .chain(serials(&proxy))
            .collect::<HashSet<_>>()
            .len(),
        4
    );
}

#[test]
fn an_operators_ca_signs_and_its_key_is_not_served_from_a_shared_file() {
    let site = site();
    let ca = Ca::new();
    std::fs::write(
        ca.certificate_file(),
        ca.pem() + &std::fs::read_to_string(ca.key_file()).unwrap(),
    )
    .unwrap();
    let proxy = site.intercepted(&own_ca(&ca, &ca));

    assert!(site.handshake(&proxy, "site.test", &ca.pem()).is_ok());
    assert_eq!(proxy.ca(), ca.pem());
    assert!(!proxy.data("ca").exists());
}

#[test]
fn an_unusable_ca_is_refused_with_the_reason() {
    let no_ca = Ca::adjusted(|ca| ca.is_ca = IsCa::ExplicitNoCa);
    let expired = Ca::adjusted(|ca| ca.not_after = rcgen::date_time_ymd(2020, 1, 1));

    assert!(complaint(&own_ca(&expired, &no_ca)).contains("is not the key of"));
    assert!(complaint(&own_ca(&no_ca, &no_ca)).contains("is not a CA's certificate"));
    assert!(complaint(&own_ca(&expired, &expired)).contains("has expired"));
}

#[test]
fn hosts_outside_the_name_constraints_are_tunnelled_even_once_the_setting_is_gone() {
    let site = site();
    let proxy = site.intercepted("https.name_constraints = ['site.test']");
    let check = || {
        assert_eq!(site.get(&proxy, "/").text(), "content");
        for host in ["other.test", "127.0.0.1"] {
            assert!(
                site.handshake(&proxy, host, &site.ca.pem()).is_ok(),
                "{host}"
            );
        }
    };

    check();
    proxy.reload(&(site.settings() + "https.intercept = ['*']"));
    check();
    assert!(!proxy.messages().contains("will not enforce"));
}

#[test]
fn the_constraints_of_an_operators_ca_are_respected() {
    let excluded_subtrees = vec![GeneralSubtree::DnsName("other.test".into())];
    let constraints = NameConstraints {
        permitted_subtrees: Vec::new(),
        excluded_subtrees,
    };
    let site = site();
    let ca = Ca::adjusted(|ca| ca.name_constraints = Some(constraints));
    let proxy = site.intercepted(&own_ca(&ca, &ca));

    assert!(site.handshake(&proxy, "site.test", &ca.pem()).is_ok());
    assert!(site.handshake(&proxy, "other.test", &site.ca.pem()).is_ok());
}

#[test]
fn constraints_that_an_older_ca_lacks_are_warned_of() {
    let proxy = Proxy::with("https.intercept = ['*']");

    proxy.reload("https = { intercept = ['*'], name_constraints = ['site.test'] }");

    proxy.await_message("clients will not enforce them");
}

#[test]
#[ignore = "needs openssl"]
fn openssl_accepts_leaves_for_a_name_and_an_address_strictly() {
    for constraints in ["[]", "['site.test', '127.0.0.0/8']"] {
        let site = site();
        let proxy = site.intercepted(&format!("https.name_constraints = {constraints}"));
        for (host, option) in [
            ("site.test", "-verify_hostname"),
            ("127.0.0.1", "-verify_ip"),
        ] {
            let leaf = leaf(&site.handshake(&proxy, host, &proxy.ca()).unwrap());
            std::fs::write(
                proxy.data("leaf.pem"),
                pem::encode(&pem::Pem::new("CERTIFICATE", leaf.to_vec())),
            )
            .unwrap();
            let mut verify = Command::new("openssl");
            verify.args([
                "verify",
                "-x509_strict",
                "-purpose",
                "sslserver",
                option,
                host,
                "-CAfile",
            ]);
            let output = verify
                .args([proxy.data("ca/ca.pem"), proxy.data("leaf.pem")])
                .output()
                .unwrap();
            assert!(output.status.success(), "{output:?}");
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn an_rsa_ca_from_openssl_signs_unless_its_subject_cannot_be_reproduced() {
    let made = |subject: &str| {
        let ca = Ca::new();
        let mut request = Command::new("openssl");
        request.args([
            "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", subject,
        ]);
        request
            .arg("-out")
            .arg(ca.certificate_file())
            .arg("-keyout")
            .arg(ca.key_file());
        assert!(request.output().unwrap().status.success());
        ca
    };
    let site = site();
    let plain = made("/C=DE/O=School/CN=Proxy");
    let repeating = made("/DC=test/DC=school/CN=Proxy");

    assert_eq!(
        site.get(&site.intercepted(&own_ca(&plain, &plain)), "/")
            .text(),
        "content"
    );
    let complaint = complaint(&own_ca(&repeating, &repeating));
    assert!(complaint.contains("repeats an attribute"), "{complaint}");
}
