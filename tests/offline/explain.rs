//! `forecache explain`, and the warnings of `forecache check`.

use crate::support::Folder;

const CONFIG: &str = "
    access.password_file = 'users'
    access.ask_password = 'by-rules'
    access.deny_hosts = ['ads.test']
    access.rules = [
        { name = 'guests', clients = ['10.9.0.0/16'], rate = '2Mbit', daily_quota = '1GiB' },
        { name = 'lessons', action = 'deny', hosts = ['games.test'], times = ['Mon-Fri 08:00-15:00'], not.users = ['teacher'] },
        { action = 'deny', path_regex = ['exe$'] },
        { action = 'allow', methods = ['POST'] },
    ]
    https.intercept = ['decrypted.test']
";

#[test]
fn it_names_the_rule_that_decides_and_every_limit() {
    let folder = Folder::new();
    folder.write("c", CONFIG);
    folder.write("users", "teacher:{SHA}GpHWL3ymc5liWkNopqtdSjuqYHM=");

    for (request, expected) in [
        (
            "games.test --user pupil --at MonT09:00",
            "denied by access.rules[1]: lessons",
        ),
        (
            "https://games.test --user pupil --at 2030-01-07T14:59",
            "denied by access.rules[1]",
        ),
        (
            "games.test --user pupil --at SunT09:00",
            "allowed, as no rule",
        ),
        (
            "games.test --user teacher --at MonT09:00",
            "allowed, as no rule",
        ),
        (
            "games.test --at MonT09:00",
            "denied by access.password_file",
        ),
        ("ads.test", "denied by access.deny_hosts"),
        ("a.test --client 192.0.2.1", "denied by access.allow:"),
        (
            "http://a.test:25/ --client 10.0.0.1",
            "denied by access.deny_ports",
        ),
        (
            "http://127.1/ --client 10.0.0.1",
            "denied by access.allow_destinations",
        ),
        ("https://decrypted.test/a.exe", "denied by access.rules[2]"),
        ("https://tunnelled.test/a.exe", "allowed"),
        (
            "a.test --method POST --client 10.9.0.1",
            "allowed by access.rules[3]\nlimited by access.rules[0] (guests): 2Mbit a second, 1.0 GiB a day",
        ),
    ] {
        let output = folder.run(&format!("explain {request} --config c"), b"");
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(said.starts_with(expected), "{request}: {output:?}");
        assert_eq!(
            output.status.code(),
            Some(if said.starts_with("denied") { 3 } else { 0 })
        );
    }
    assert!(
        folder
            .error("explain a.test --at noon")
            .contains("Mon 09:30")
    );
}

#[test]
fn a_likely_slip_gets_a_warning_with_its_cure() {
    let folder = Folder::new();
    for (config, cure) in [
        ("cache.disk = 10240", "\"10240MiB\""),
        ("access.rules = [{ daily_quota = 500 }]", "\"500MiB\""),
        ("access.deny_hosts = ['blocked.txt']", "access.deny_lists"),
    ] {
        folder.write("c", config);
        let output = folder.run("check --config c", b"");
        assert!(
            output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cure),
            "{output:?}"
        );
    }
    folder.write("c", "access.deny_hosts = ['/etc/squid/blocked']");
    assert!(folder.error("check --config c").contains("deny_lists"));
    folder.write("c", include_str!("../../config/forecache.toml"));
    assert_eq!(folder.run("check --config c", b"").stderr, b"");
}
