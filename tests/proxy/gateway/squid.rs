//! An imported config gives the verdicts that Squid gives.

use std::process::Command;

use fastrand::Rng;

use super::school::*;
use crate::cluster::servers::{Server, free_address};
use crate::support::*;

const CLIENTS: [&str; 4] = ["127.0.0.1", "127.1.0.5", "127.2.0.5", "127.2.0.77"];
const USERS: [&str; 3] = ["", " teacher", " pupil"];
const METHODS: [&str; 3] = ["GET", "POST", "CONNECT"];
const PATHS: [&str; 4] = ["/", "/Setup.EXE", "/a.exe?x=1", "/g%61mes/"];
/// Each type of ACL, with the values that it is drawn from.
const KINDS: [(&str, &[&str]); 14] = [
    (
        "src",
        &[
            "127.1.0.0/255.255.0.0",
            "127.2.0.1-127.2.0.50",
            "127.2.0.77",
            "127.0.0.0/24",
        ],
    ),
    ("dst", &["127.0.0.0/8", "192.0.2.0/24"]),
    (
        "dstdomain",
        &[".school.test", "games.test", "endgames.test"],
    ),
    ("dstdomain", &["\"HOME/domains\"", "www.school.test"]),
    (
        "dstdom_regex",
        &[
            "^games",
            "games|school",
            r"\.school\.",
            "^[[:alpha:]]+.test$",
        ],
    ),
    (
        "url_regex",
        &["^http://www", r"test:[0-9]+$", "games/", "x=1"],
    ),
    ("urlpath_regex", &[r"\.exe$", r"\.exe", "^/games"]),
    ("urlpath_regex -i", &[r"\.(exe|msi)$", "SETUP"]),
    ("method", &METHODS),
    ("port", &["443", "1025-65535"]),
    ("time", &["SMTWHFA", "00:00-23:59"]),
    ("proxy_auth", &["teacher", "pupil", "Pupil", "REQUIRED"]),
    ("proxy_auth -i", &["Teacher", "PUPIL"]),
    ("url_regex", &["\"HOME/patterns\""]),
];
const RULE_SETS: u64 = 25;

fn draw_rules(random: &mut Rng) -> String {
    let mut text =
        String::from("auth_param basic program /usr/lib/squid/basic_ncsa_auth HOME/users\n");
    // Lines that add to an ACL after those that use it, as files in conf.d do.
    let mut additions = String::new();
    let mut names = ["localhost", "CONNECT"].map(String::from).to_vec();
    for number in 0..random.usize(3..8) {
        let (kind, values) = KINDS[random.usize(..KINDS.len())];
        let count = if kind.starts_with("proxy_auth") {
            1
        } else {
            random.usize(1..3)
        };
        for (index, value) in random.choose_multiple(values, count).iter().enumerate() {
            let place = if index == 0 {
                &mut text
            } else {
                &mut additions
            };
            *place += &format!("acl a{number} {kind} {value}\n");
        }
        names.push(format!("a{number}"));
    }
    let some_names = |random: &mut Rng, names: &[String]| {
        let count = random.usize(1..4);
        let one = |_| {
            format!(
                "{}{}",
                ["", "", "!"][random.usize(..3)],
                names[random.usize(..names.len())]
            )
        };
        (0..count).map(one).collect::<Vec<_>>().join(" ")
    };
    for kind in ["any-of", "all-of"] {
        if random.u8(..3) == 0 {
            text += &format!("acl {kind} {kind} {}\n", some_names(random, &names));
            names.push(kind.to_owned());
        }
    }
    text += &additions;
    for _ in 0..random.usize(1..7) {
        let verb = ["allow", "deny"][random.usize(..2)];
        text += &format!("http_access {verb} {}\n", some_names(random, &names));
    }
    text + ["", "http_access allow all\n", "http_access deny all\n"][random.usize(..3)]
}

fn draw_request(school: &School, random: &mut Rng) -> (String, String) {
    let mut pick = |values: &[&'static str]| values[random.usize(..values.len())];
    let who = [pick(&CLIENTS), pick(&USERS)].concat();
    let at = school.at(pick(&NAMES));
    match pick(&METHODS) {
        "CONNECT" => (who, format!("CONNECT {at}")),
        method => (who, format!("{method} http://{at}{}", pick(&PATHS))),
    }
}

/// Gives the statuses, once the two have agreed on each.
fn compare(school: &School, rules: &str, random: &mut Rng) -> Vec<u16> {
    let address = free_address();
    let home = school.path("");
    // Squid does not stay root.
    program::output(Command::new("chmod").arg("a+rx").arg(&home));
    school.write("hosts", format!("127.0.0.1 {}\n", NAMES.join(" ")));
    school.write(
        "domains",
        "# a list\n.games.test\nschool.test # ours\n*.school.test\n0.0.0.0 endgames.test\n",
    );
    school.write("patterns", "school holidays\n(no such|x=1) # a query\n");
    let conf = format!(
        "{rules}http_port {address}\nhosts_file HOME/hosts\npid_filename none\naccess_log none\ncache_log /dev/null
         pinger_enable off\nvisible_hostname localhost\ndns_nameservers 127.0.0.1\nudp_incoming_address 127.0.0.1
         netdb_filename none\ncache_mem 8 MB\n"
    );
    school.write("squid.conf", conf.replace("HOME", home.to_str().unwrap()));
    let [conf, out] =
        ["squid.conf", "ours.toml"].map(|name| school.path(name).display().to_string());
    let name = format!("test{}", address.port());
    let squid = Server::start(
        Command::new("/usr/sbin/squid").args(["-N", "-n", &name, "-f", &conf]),
        address,
    );
    let imported = forecache(&["import", &conf, "--out", &out]);
    assert!(imported.status.success(), "{rules}{imported:?}");
    let proxy = Proxy::with(&std::fs::read_to_string(out).unwrap());

    let verdict = |_| {
        let (who, line) = draw_request(school, random);
        let [theirs, ours] =
            [squid.address, proxy.address].map(|it| ask(it, &who, &line).head().status());
        assert_eq!(ours, theirs, "{who} {line}\n{rules}");
        ours
    };
    (0..100).map(verdict).collect()
}

#[test]
#[ignore = "needs squid"]
fn drawn_rule_sets_decide_as_they_do_in_squid() {
    let school = School::new(Origin::new(|_| ok("x").with("Cache-Control: no-store")));
    let mut statuses = Vec::new();
    for seed in 0..RULE_SETS {
        let mut random = Rng::with_seed(seed);
        statuses.extend(compare(&school, &draw_rules(&mut random), &mut random));
    }

    for status in [200, 403, 407] {
        assert!(
            statuses.iter().filter(|&&it| it == status).count() > 100,
            "{status}"
        );
    }
}

#[test]
#[ignore = "needs squid"]
fn debians_stock_file_decides_as_it_does_in_squid() {
    let school = School::plain();
    let stock = std::fs::read_to_string("/etc/squid/squid.conf").unwrap();

    let statuses = compare(
        &school,
        &stock.replace("\nhttp_port 3128", "\n"),
        &mut Rng::with_seed(1),
    );

    assert!(statuses.contains(&200) && statuses.contains(&403));
}
