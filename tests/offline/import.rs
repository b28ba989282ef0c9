//! `forecache import`. `tests/proxy/gateway/squid.rs` holds its access rules to Squid's verdicts.

use toml::Table;

use crate::support::Folder;

const IMPORT: &str = "import squid.conf --out ours.toml";

fn verdict(folder: &Folder, request: &str) -> String {
    let output = folder.run(&format!("explain {request} --config ours.toml"), b"");
    assert!(output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn settings_follow_their_lines_through_includes_and_the_rest_is_listed() {
    let folder = Folder::new();
    folder.write(
        "squid.conf",
        r"http_port 8080
          http_port 3130 intercept
          include more.*
          cache_mem 512 MB
          cache_dir ufs /a 1024 16 256
          cache_dir aufs /b 1024 16 256
          cache_peer up.test parent 3128 0 no-query login=ann:secret
          refresh_pattern -i \.(deb|rpm)$ 1440 100% 10080
          acl banks ssl::server_name .bank.test
          acl step1 at_step SslBump1
          ssl_bump peek step1
          ssl_bump splice banks
          ssl_bump bump all
          snmp_port 3401",
    );
    folder.write(
        "more.conf",
        "acl lan src 10.0.0.0/8\r\nhttp_access allow \\\r\n lan\r\n",
    );

    let report = folder.output(IMPORT);

    let text = folder.read("ours.toml");
    let config: Table = text.parse().unwrap();
    for (section, key, expected) in [
        ("server", "listen", r#""[::]:8080""#),
        ("server", "transparent", r#""[::]:3130""#),
        ("cache", "memory", r#""512MiB""#),
        ("cache", "disk", r#""2GiB""#),
        ("upstream", "parent", r#""http://ann:secret@up.test:3128""#),
        ("https", "intercept", r#"["*"]"#),
        ("https", "exclude", r#"[".bank.test"]"#),
    ] {
        assert_eq!(config[section][key].to_string(), expected);
    }
    assert_eq!(
        config["rules"][0].to_string(),
        r#"{ min_lifetime = "1440m", paths = ["*.deb", "*.rpm"] }"#
    );
    assert!(text.contains("# squid.conf:4: cache_mem"), "{text}");
    assert!(
        report.contains("squid.conf:14: snmp_port 3401: ") && !report.contains("secret"),
        "{report}"
    );
    assert!(verdict(&folder, "a.test --client 10.0.0.1").starts_with("allowed"));
    assert!(verdict(&folder, "a.test --client 192.168.0.1").starts_with("denied"));
}

#[test]
fn what_has_no_route_in_squid_is_denied() {
    let folder = Folder::new();
    for routes in [
        "never_direct allow games",
        "cache_peer up.test parent 3128 0 name=up\ncache_peer_access up deny games\nnever_direct allow all",
    ] {
        folder.write(
            "squid.conf",
            format!("acl games dstdomain games.test\n{routes}\nhttp_access allow localhost\n"),
        );

        folder.output(IMPORT);

        assert!(
            verdict(&folder, "games.test").starts_with("denied"),
            "{routes}"
        );
        assert!(
            verdict(&folder, "a.test").starts_with("allowed"),
            "{routes}"
        );
    }
}

#[test]
fn delay_pools_become_rates() {
    let folder = Folder::new();
    folder.write(
        "squid.conf",
        "acl staff src 10.1.0.0/16\nacl lan src 10.0.0.0/8\nhttp_access allow lan\ndelay_pools 2
         delay_class 1 1\ndelay_parameters 1 -1/-1\ndelay_access 1 allow staff
         delay_class 2 2\ndelay_parameters 2 1000000/1000000 125000/500000\ndelay_access 2 allow all",
    );

    folder.output(IMPORT);

    assert!(!verdict(&folder, "a.test --client 10.1.0.1").contains("limited"));
    let limits = verdict(&folder, "a.test --client 10.2.0.1");
    assert!(
        limits.contains("8Mbit") && limits.contains("1Mbit"),
        "{limits}"
    );
}

#[test]
fn what_restricts_access_and_cannot_be_expressed_stays_closed() {
    let folder = Folder::new();
    for (lines, is_rest_open) in [
        (
            "external_acl_type ldap %LOGIN /helper\nacl staff external ldap Staff\nhttp_access allow lab staff\nhttp_access deny lab",
            true,
        ),
        (
            "acl known arp 02:00:00:00:00:01\nhttp_access deny lab !known",
            true,
        ),
        (
            "acl bad dstdomain \"missing\"\nhttp_access deny lab bad",
            true,
        ),
        ("acl bad url_regex (a)\\1\nhttp_access deny bad lab", true),
        (
            "auth_param basic program /basic_ldap_auth -w secret\nacl in proxy_auth REQUIRED\nhttp_access deny lab !in",
            true,
        ),
        (
            "acl video rep_mime_type video\nhttp_reply_access deny lab video",
            true,
        ),
        ("http_access deny lab undefined", true),
        (
            "acl a any-of localhost\nacl a any-of a\nhttp_access deny lab a",
            true,
        ),
        (
            "delay_class 1 1\ndelay_parameters 1 0/0\ndelay_access 1 allow lab",
            true,
        ),
        ("url_rewrite_program /usr/bin/squidGuard", false),
    ] {
        folder.write(
            "squid.conf",
            format!(
                "acl lab src 10.1.0.0/16\nacl lan src 10.0.0.0/8\n{lines}\nhttp_access allow lan\n"
            ),
        );

        assert!(
            folder.error(IMPORT).contains("denies more than Squid did"),
            "{lines}"
        );

        let text = folder.read("ours.toml");
        assert!(
            text.contains("NOT CARRIED OVER") && !text.contains("secret"),
            "{text}"
        );
        assert!(
            verdict(&folder, "a.test --client 10.1.0.1").starts_with("denied"),
            "{lines}"
        );
        assert_eq!(
            verdict(&folder, "a.test --client 10.2.0.1").starts_with("allowed"),
            is_rest_open,
            "{lines}"
        );
    }
}

#[test]
fn a_bad_file_is_named_and_nothing_of_the_operators_is_overwritten() {
    let folder = Folder::new();
    for (text, cause) in [
        ("# nothing", "no directives"),
        ("include gone.conf", "gone.conf"),
        ("include squid.conf", "too deeply"),
    ] {
        folder.write("squid.conf", text);
        assert!(folder.error(IMPORT).contains(cause), "{text}");
        assert!(!folder.path("ours.toml").exists());
    }
    assert!(
        folder
            .error("import squid.conf --out squid.conf")
            .contains("not made by an import")
    );
    assert_eq!(folder.read("squid.conf"), "include squid.conf");
}

#[test]
fn a_second_import_replaces_the_first_unless_that_has_been_edited() {
    let folder = Folder::new();
    folder.write("squid.conf", "http_port 3001\nhttp_access allow localhost");
    folder.output(IMPORT);
    folder.write("squid.conf", "http_port 3002\nhttp_access allow localhost");
    folder.output(IMPORT);
    let imported = folder.read("ours.toml");
    assert!(imported.contains("3002"));

    for edited in [imported.replace("3002", "3003"), imported + "# A note.\n"] {
        folder.write("ours.toml", &edited);

        assert!(folder.error(IMPORT).contains("has been edited"));
        assert_eq!(folder.read("ours.toml"), edited);
    }
}

#[test]
fn what_squid_reads_otherwise_than_it_looks_is_denied_as_in_squid() {
    let folder = Folder::new();
    folder.write("users", "Bob:{SHA}GpHWL3ymc5liWkNopqtdSjuqYHM=\n");
    for (lines, request) in [
        (
            "acl everyone src 0.0.0.0/0.0.0.0\nhttp_access deny everyone",
            "a.test --client fd00::5",
        ),
        (
            "acl fun dstdomain b.test\nacl blocked any-of fun\nacl fun dstdomain a.test\nhttp_access deny blocked",
            "a.test",
        ),
        (
            "auth_param basic program /basic_ncsa_auth users\nacl banned proxy_auth bob\nhttp_access deny banned all",
            "a.test --user Bob",
        ),
        (
            "acl one at_step SslBump1\nacl two at_step SslBump2\nacl three at_step SslBump3\nacl bad ssl::server_name a.test
             ssl_bump peek one\nssl_bump splice three\nssl_bump terminate two bad\nssl_bump peek two",
            "https://a.test/",
        ),
    ] {
        folder.write("squid.conf", format!("{lines}\nhttp_access allow all\n"));

        folder.output(IMPORT);

        assert!(verdict(&folder, request).starts_with("denied"), "{lines}");
    }
}

#[test]
fn a_lost_bump_closes_its_tunnels_only_where_rules_on_urls_need_it() {
    let folder = Folder::new();
    let conf = |rule: &str| {
        format!(
            "acl staff src 10.1.0.0/16\nacl programs urlpath_regex exe$\nssl_bump splice staff\nssl_bump bump all
             http_access deny {rule}\nhttp_access allow localhost\n"
        )
    };

    folder.write("squid.conf", conf("manager"));
    folder.output(IMPORT);
    assert!(verdict(&folder, "https://a.test/a.exe").starts_with("allowed"));

    folder.write("squid.conf", conf("programs"));
    assert!(folder.error(IMPORT).contains("denies more than Squid did"));
    assert!(verdict(&folder, "https://a.test/a.exe").starts_with("denied"));
}

#[test]
fn a_peek_at_the_server_spares_its_hosts_from_bumping() {
    let folder = Folder::new();
    folder.write(
        "squid.conf",
        "acl one at_step SslBump1\nacl two at_step SslBump2\nacl three at_step SslBump3\nacl banks ssl::server_name bank.test
         ssl_bump peek one all\nssl_bump peek two banks\nssl_bump splice three banks\nssl_bump bump\n",
    );

    folder.output(IMPORT);

    let config: Table = folder.read("ours.toml").parse().unwrap();
    assert_eq!(
        config["https"].to_string(),
        r#"{ exclude = ["bank.test"], intercept = ["*"] }"#
    );
}

#[test]
fn nobody_may_name_another_client_where_squid_would_not_act_on_it() {
    let folder = Folder::new();
    let lists = "follow_x_forwarded_for allow localhost\nproxy_protocol_access allow localhost";
    for (lines, is_believed) in [
        ("http_port 3128 require-proxy-header", true),
        ("acl_uses_indirect_client off", false),
    ] {
        folder.write("squid.conf", format!("{lines}\n{lists}\n"));

        folder.output(IMPORT);

        let config: Table = folder.read("ours.toml").parse().unwrap();
        for key in ["forwarded_for_from", "proxy_protocol_from"] {
            assert_eq!(config["access"].get(key).is_some(), is_believed, "{key}");
        }
    }
}

#[test]
fn the_dashboard_makes_way_for_squids_usual_transparent_port() {
    let folder = Folder::new();
    folder.write("squid.conf", "http_port 3128\nhttp_port 3129 intercept\n");

    folder.output(IMPORT);

    let warnings = |more: &str| {
        let output = folder.run(&format!("check --config ours.toml{more}"), b"");
        String::from_utf8(output.stderr).unwrap()
    };
    assert_eq!(warnings(""), "");
    let clash = warnings(" --set admin.listen=127.0.0.1:3129");
    assert!(
        clash.contains("admin.listen both have port 3129"),
        "{clash}"
    );
}

#[test]
fn a_peek_at_allowed_servers_keeps_them_from_being_terminated() {
    let folder = Folder::new();
    for last in ["terminate two all", "terminate all"] {
        let conf = format!(
            "acl one at_step SslBump1\nacl two at_step SslBump2\nacl three at_step SslBump3\nacl good ssl::server_name a.test
             ssl_bump peek one\nssl_bump peek two good\nssl_bump splice three good\nssl_bump {last}\nhttp_access allow localhost\n"
        );
        folder.write("squid.conf", conf);

        folder.output(IMPORT);

        assert!(verdict(&folder, "https://a.test/").starts_with("allowed"));
        assert!(verdict(&folder, "https://b.test/").starts_with("denied"));
    }
}
