//! Lines of each format, whole and damaged, and the trace and tally that they give.

use std::fs::File;
use std::net::IpAddr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::collect::Collector;
use super::scan::{ALL_LINES, scan};
use super::tally::Skip;
use super::*;
use crate::base::traffic::Destination;
use crate::learn::trace::{Request, Sharing};

const SQUID: &str =
    "1000.500 250 10.0.0.1 TCP_MISS/200 900 GET http://a/x - HIER_DIRECT/1.2.3.4 text/html";
const OURS: &str = "1000.500 2 ::1 TCP_IMS_HIT/304 90 GET http://a/x.js?v=2 - HIER_NONE/- - \
                    size=5000 shareable=1 ttl=60 dest=script fetch=120 ref=http://a/ novel=1";
/// The same request as [`OURS`]. Its line breaks must be taken out before use.
const JSON: &str = r#"{"time":1000.5,"elapsed_ms":2,"client":"::1","result":"TCP_IMS_HIT","status":304,"bytes":90,
    "method":"GET","url":"http://a/x.js?v=2","user":null,"hierarchy":"HIER_NONE","peer":"-","content_type":null,
    "size":5000,"shareable":true,"ttl":60,"dest":"script","fetch_ms":120,"referrer":"http://a/"}"#;
const COMBINED: &str = r#"host.example - bob [01/Jan/1970:01:16:40 +0100] "GET http://a/\"x\" HTTP/1.1" 200 900 "http://a/?q" "Agent \"7\"" TCP_HIT:HIER_NONE"#;

fn try_read(bytes: &[u8]) -> Result<Log, ReadError> {
    let mut collector = Collector::new(&|_| false);
    scan("log", bytes, ALL_LINES, &mut collector)?;
    Ok(collector.finish())
}

fn lines(lines: &[&str]) -> Log {
    try_read((lines.join("\n") + "\n").as_bytes()).unwrap()
}

fn only_request(line: &str) -> Request {
    lines(&[line]).trace.requests[0]
}

#[test]
fn our_own_line_gives_every_field_in_either_form() {
    let trace = lines(&[OURS]).trace;

    let expected = Request {
        version: 0,
        at: 1_000_498,
        size: 5000,
        url: 0,
        client: 0,
        referrer: Some(1),
        fetch_ms: 120,
        lifetime_seconds: Some(60),
        destination: Destination::Script,
        sharing: Sharing::Shown,
    };
    assert_eq!(trace.requests, [expected]);
    assert_eq!(lines(&[&JSON.replace('\n', "")]).trace, trace);
}

#[test]
fn a_combined_line_keeps_its_escaped_quotes_its_zone_and_its_tag() {
    let trace = lines(&[COMBINED]).trace;

    let request = &trace.requests[0];
    assert_eq!((request.at, request.sharing), (1_000_000, Sharing::Shown));
    assert_eq!(&*trace.url(request).text, "http://a/\"x\"");
    assert_eq!(&*trace.referrer(request).unwrap().text, "http://a/");
    assert_eq!(&*trace.client(request).name, "host.example");
}

#[test]
fn a_web_servers_line_needs_no_protocol_and_its_own_referrers_become_paths() {
    let trace = lines(&[
        r#"- - - [01/Aug/1995:00:00:01 -0400] "GET /a b.gif" 200 7 "http://www/home" "-""#,
    ])
    .trace;

    assert_eq!(
        trace.urls.iter().map(|url| &*url.text).collect::<Vec<_>>(),
        ["/a%20b.gif", "/home"]
    );
}

#[test]
fn any_format_may_follow_a_syslog_header() {
    for header in [
        "Aug 30 04:00:00 gw (squid-1)[77]: ",
        "<134>1 2024-08-30T04:00:00Z gw squid 77 - [meta n=\"1\"] ",
    ] {
        for line in [SQUID, OURS, COMBINED, &JSON.replace('\n', "")] {
            assert_eq!(
                lines(&[&format!("{header}{line}")]).trace,
                lines(&[line]).trace,
                "{header}{line}"
            );
        }
    }
}

/// What each of the lines below says.
const TWIN: &str =
    "1710230401 0 10.0.7.11 TCP_MISS/200 900 GET http://a.test/b.png - HIER_DIRECT/- -";

#[test]
fn each_dialect_keeps_its_time_its_client_and_its_host() {
    let request = r#"[12/Mar/2024:09:00:01 +0100] "GET /b.png HTTP/1.1" 200 900 "-" "An agent""#;
    let of_proxy = request.replace("/b", "http://a.test/b");
    for line in [
        TWIN.replace("1710230401", "12/Mar/2024:09:00:01 +0100"),
        TWIN.replace("1710230401", "2024-03-12T08:00:01Z"),
        format!("2024-03-12T08:00:02.5Z {TWIN}"),
        format!("10.0.7.11 - 02:00:00:00:00:11 - {of_proxy} TCP_MISS:HIER_DIRECT"),
        format!("10.0.7.11 - - {of_proxy} \"10.9.9.9, ::1\" 0.002"),
        format!("A.test:80 10.0.7.11 - - {request}"),
        format!(r#"[games] 10.0.7.11 / - - - {request} "MISS" "a.test" "-""#),
        r#"1710230401.000 0 10.0.7.11 58938 TCP_MISS/200 900 1 2 3 4 GET http://a.test/b.png 1.1 pupil HIER_DIRECT/::1 80 - - - "-" "a \"b\"" "a.test" "-" 53 -"#.to_owned(),
        r#" {"@timestamp":"2024-03-12T09:00:01+0100","http":{"request":{"method":"GET"},"response":{"bytes":900,"body":{"status_code":200}}},"source":{"ip":"10.0.7.11"},"url":{"original":"http://a.test/b.png"}}"#.to_owned(),
    ] {
        assert_eq!(lines(&[&line]).trace, lines(&[TWIN]).trace, "{line}");
    }
}

#[test]
fn a_line_that_only_partly_fits_is_not_understood() {
    let request = r#"[12/Mar/2024:09:00:01 +0100] "GET /b.png HTTP/1.1" 200 900 "-" "An agent""#;
    for line in [
        format!("10.0.7.11 10.0.0.1 - - {request}"),
        format!("10.0.7.11 - - two words {request}"),
        format!("10.0.7.11 - - {request} a.test"),
        format!("10.0.7.11, 10.0.0.1 - - {request}"),
        format!("access.log.1:10.0.7.11 - - {request}"),
        format!(
            "10.0.7.11 - - {}",
            request.replace(r#"900 "-" "An agent""#, "77 900")
        ),
        format!("10.0.7.12 {TWIN}"),
        TWIN.replace("900", "900 120"),
        TWIN.replace("1710230401", "12/Mar/2024:09:00:01"),
    ] {
        assert_eq!(lines(&[TWIN, &line]).tally.malformed, 1, "{line}");
    }
}

#[test]
fn a_logformat_string_reads_its_own_lines_and_no_others() {
    for (format, line) in [
        (
            "logformat mine %{%Y-%m-%d %H:%M:%S}tg|%>a|%rm %ru|%03>Hs|%6<st|%{User-Agent}>h",
            "2024-03-12 08:00:01|10.0.7.11|GET http://a.test/b.png|200|   900|An agent",
        ),
        (
            r#"%>a %[un [%tl] "%rm %rp HTTP/%rv" %>Hs %<st %"{User-Agent}>h %{Host}>h %ssl::>sni %trms"#,
            r#"10.0.7.11 - [12/Mar/2024:09:00:01 +0100] "GET /b.png HTTP/1.1" 200 900 "An agent" a.test - 0ms"#,
        ),
    ] {
        let template: super::Template = format.parse().unwrap();
        let mut collector = Collector::new(&|_| false);
        collector.template = Some(&template);
        scan(
            "log",
            format!("{line}\n{TWIN}\n").as_bytes(),
            ALL_LINES,
            &mut collector,
        )
        .unwrap();
        let log = collector.finish();

        assert_eq!(
            (log.trace, log.tally.malformed),
            (lines(&[TWIN]).trace, 1),
            "{format}"
        );
    }
    for (format, problem) in [
        ("%ts %>a %rm %ru %>Hs", "lacks the size"),
        ("%ts%tu", "nothing between"),
        ("%{x", "no format code"),
    ] {
        assert!(
            format
                .parse::<super::Template>()
                .unwrap_err()
                .contains(problem),
            "{format}"
        );
    }
}

#[test]
fn old_and_odd_squid_lines_are_understood_and_filtered_by_reason() {
    let tally = lines(&[
        "1000 5 - TCP_REFRESH_HIT/200 900 GET http://a/nine-fields - DIRECT/a",
        "1001.1 5 ::1 TCP_MISS/200 900 GET http://a/extra - DIRECT/a text/html [Host: a] more",
        "1002.000 5 ::1 TCP_MISS/200 -1 GET http://a/unsized - DIRECT/a -",
        "1003.000 5 ::1 TCP_MISS/000 0 GET http://a/x - DIRECT/a -",
        "1004.000 0 ::1 NONE_NONE/400 0 - error:invalid-request - HIER_NONE/- -",
        "1005.000 5 ::1 TCP_TUNNEL/200 9 CONNECT a:443 - HIER_DIRECT/a -",
        "1006.000 5 ::1 TCP_MISS/200 9 POST http://a/x - HIER_DIRECT/a -",
        "1007.000 5 ::1 TCP_MISS/200 9 GET ftp://a/x - HIER_DIRECT/a -",
        "1008.000 5 ::1 TCP_MISS/200 9 GET http://a/x - HIER_DIRECT/a - purpose=prefetch",
        "",
        "1009.000 5 ::1 TCP_MISS/200 9 GET http://a/to",
    ])
    .tally;

    assert_eq!((tally.lines, tally.used, tally.malformed), (11, 2, 1));
    assert_eq!(tally.skipped[&Skip::Status].first, ["log:4", "log:5"]);
    assert_eq!(tally.skipped[&Skip::UnknownSize].first, ["log:3"]);
    assert_eq!(tally.skipped.len(), 8);
}

#[test]
fn a_connect_that_failed_or_was_decrypted_is_no_tunnel() {
    for (result, share) in [
        ("TCP_TUNNEL/200", 0.1),
        ("TCP_MISS/200", 0.1),
        ("TCP_TUNNEL/503", 0.0),
        ("NONE/200", 0.0),
        ("NONE_NONE/200", 0.0),
        ("TAG_NONE/200", 0.0),
    ] {
        let connect = format!("1001.000 5 ::1 {result} 100 CONNECT a:443 - HIER_NONE/- -");

        let traffic = lines(&[SQUID, &connect]).tally.traffic;

        assert_eq!(traffic.tunnel_share(), share, "{result}");
    }
}

#[test]
fn requests_are_ordered_by_their_start_and_take_sizes_only_from_earlier_whole_answers() {
    let trace = lines(&[
        "5.000 0 c TCP_IMS_HIT/304 90 GET http://a/x - HIER_NONE/- -",
        "6.000 0 c TCP_MISS/206 10 GET http://a/x - HIER_DIRECT/a -",
        "7.000 0 c TCP_MISS_ABORTED/200 20 GET http://a/x - HIER_DIRECT/a -",
        "8.000 4000 c TCP_MISS/200 900 GET http://a/x - HIER_DIRECT/a -",
        "3.000 0 c TCP_MISS/304 90 GET http://a/x - HIER_DIRECT/a -",
    ])
    .trace;

    let found: Vec<_> = trace
        .requests
        .iter()
        .map(|it| (it.at, it.size, it.fetch_ms))
        .collect();
    assert_eq!(found, [4000, 5000, 6000, 7000].map(|at| (at, 900, 4000)));
}

#[test]
fn a_foreign_line_shows_sharing_only_by_a_hit_or_a_static_type() {
    for (tag, url, rest, expected) in [
        ("TCP_MISS", "/page", "text/html", Sharing::Assumed),
        ("TCP_MEM_HIT", "/page", "text/html", Sharing::Shown),
        ("TCP_MISS", "/logo", "image/png", Sharing::Shown),
        ("TCP_MISS", "/logo.png", "-", Sharing::Shown),
        ("TCP_MISS", "/logo.png", "text/html", Sharing::Assumed),
        (
            "TCP_MISS",
            "/logo.png?token=1",
            "image/png",
            Sharing::Assumed,
        ),
        ("TCP_HIT", "/logo.png?", "image/png", Sharing::Forbidden),
        (
            "TCP_MISS",
            "/logo.png",
            "image/png shareable=0",
            Sharing::Forbidden,
        ),
    ] {
        let line = format!("1 0 c {tag}/200 9 GET http://a{url} - HIER_DIRECT/a {rest}");
        assert_eq!(only_request(&line).sharing, expected, "{line}");
    }
}

#[test]
fn a_line_of_ours_torn_before_its_verdict_is_not_taken_for_a_foreign_one() {
    let torn = "1001 0 ::1 TCP_MISS/200 9 GET http://a/secret.png - HIER_DIRECT/a image/png size=1";

    let tally = try_read(format!("{OURS}\n{torn}").as_bytes())
        .unwrap()
        .tally;

    assert_eq!((tally.used, tally.malformed), (1, 1));
}

#[test]
fn credentials_leave_a_url_and_latin_1_reads_as_utf_8_does() {
    let line = SQUID.replace("http://a/x", "http://me:secret@a/caf\u{e9}");
    let latin: Vec<u8> = line.chars().map(|c| c as u8).collect();

    for bytes in [line.as_bytes(), &latin] {
        assert_eq!(
            &*try_read(bytes).unwrap().trace.urls[0].text,
            "http://a/caf%C3%A9"
        );
    }
}

#[test]
fn an_endless_line_is_one_malformed_line() {
    let tally = lines(&[&format!("{SQUID} {}", "x".repeat(1 << 20)), SQUID]).tally;

    assert_eq!((tally.used, tally.malformed), (1, 1));
}

#[test]
fn only_the_newest_lines_of_rotated_logs_are_read_and_excluded_clients_are_left_out() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["old", "missing", "new"].map(|name| folder.path().join(name));
    for (path, seconds) in [(&paths[0], 1..6), (&paths[2], 6..9)] {
        let line = |second| {
            format!("{second} 0 10.0.0.{second} TCP_MISS/200 9 GET http://a/ - DIRECT/a -\n")
        };
        std::fs::write(path, seconds.clone().map(line).collect::<String>()).unwrap();
        File::open(path)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.end))
            .unwrap();
    }

    let log = read_newest(&paths, 5, &|client| client == IpAddr::from([10, 0, 0, 7])).unwrap();

    assert_eq!(
        log.trace
            .requests
            .iter()
            .map(|request| request.at / 1000)
            .collect::<Vec<_>>(),
        [4, 5, 6, 8]
    );
    assert_eq!(log.trace.clients.len(), 4);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_damaged_line_is_either_used_or_counted(
        line in prop::sample::select(vec![SQUID, OURS, JSON, COMBINED]),
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), 0..6_usize, "[ \"\\\\/@?=:.\\[\\]é-]{0,2}|9{12,22}|e308"),
            1..4,
        ),
    ) {
        let mut bytes = line.replace('\n', "").into_bytes();
        for (index, length, replacement) in edits {
            let start = index.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + length), replacement.bytes());
        }

        let Log { trace, tally } = try_read(&[SQUID.as_bytes(), b"\n", &bytes].concat()).unwrap();

        prop_assert_eq!(tally.used + tally.skipped.values().map(|skipped| skipped.count).sum::<u64>(), 2);
        prop_assert!(trace.urls.iter().all(|url| url.text.bytes().all(|byte| byte.is_ascii_graphic())));
    }
}

#[test]
fn fuzzed_logs_never_yield_more_requests_than_lines() {
    let samples =
        [SQUID, OURS, &JSON.replace('\n', ""), COMBINED].map(|line| format!("{line}\n{SQUID}\n"));
    crate::base::fuzz::fuzz(
        &samples.each_ref().map(|sample| sample.as_bytes()),
        |input| {
            if let Ok(Log { trace, tally }) = try_read(input) {
                assert!(trace.requests.len() as u64 <= tally.lines);
            }
        },
    );
}
