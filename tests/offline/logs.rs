//! Logs as people bring them give the same results as a clean one.

use std::io::Write;

use serde_json::Value;

use crate::support::{Folder, browsing};

const REPLAY: &str = "--policy lru,gdsf --prefetch markov --sizes 10%";

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn each_line(log: &str, rewrite: impl Fn(&str) -> String) -> Vec<u8> {
    log.lines()
        .map(|line| rewrite(line) + "\n")
        .collect::<String>()
        .into()
}

fn as_combined(line: &str) -> String {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let time = jiff::Timestamp::from_second(fields[0].parse::<f64>().unwrap() as i64).unwrap();
    let date = time.strftime("%d/%b/%Y:%H:%M:%S +0000");
    let client = fields[2];
    let bytes = fields[4];
    let url = fields[6];
    format!(
        r#"{client} - - [{date}] "GET {url} HTTP/1.1" 200 {bytes} "-" "a \"b\"" TCP_MISS:HIER_DIRECT"#
    )
}

#[test]
fn every_form_of_a_log_gives_the_result_of_the_clean_one() {
    let folder = Folder::new();
    let log = browsing(100);
    folder.write("clean", &log);
    let clean = folder.json(&format!("simulate clean {REPLAY}"));
    assert!(clean[0]["hit_ratio"].as_f64() > Some(0.0), "{clean}");
    let (start, end) = log.split_at(log.len() / 2);
    let utf_16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };

    for (name, bytes) in [
        ("gzip-members", [gzip(start), gzip(end)].concat()),
        ("zstd", zstd::encode_all(log.as_bytes(), 1).unwrap()),
        (
            "bom-crlf",
            format!("\u{feff}{}", log.replace('\n', "\r\n")).into(),
        ),
        (
            "utf-16le",
            utf_16(&format!("\u{feff}{log}"), u16::to_le_bytes),
        ),
        ("utf-16be-unmarked", utf_16(&log, u16::to_be_bytes)),
        (
            "title-blanks-torn",
            format!("Proxy log\n\n{log}\n{}", &log[..70]).into(),
        ),
        (
            "latin-1",
            log.bytes()
                .flat_map(|byte| {
                    if byte == b'\n' {
                        b" \xe9\n".to_vec()
                    } else {
                        vec![byte]
                    }
                })
                .collect(),
        ),
        (
            "reversed",
            log.split_inclusive('\n').rev().collect::<String>().into(),
        ),
        (
            "nine-fields-whole-seconds",
            log.replace(" -\n", "\n").replace(".000 ", " ").into(),
        ),
        (
            "syslog",
            each_line(&log, |line| {
                format!("Aug 30 04:00:00 gw (squid-1)[77]: {line}")
            }),
        ),
        ("combined", each_line(&log, as_combined)),
    ] {
        folder.write(name, bytes);
        assert_eq!(
            folder.json(&format!("simulate {name} {REPLAY}")),
            clean,
            "{name}"
        );
    }

    let piped = folder.run(&format!("simulate - {REPLAY} --json"), &gzip(&log));
    assert_eq!(
        serde_json::from_slice::<Value>(&piped.stdout).unwrap(),
        clean
    );
}

#[test]
fn rotated_logs_give_the_same_model_in_any_order() {
    let folder = Folder::new();
    let log = browsing(200);
    let lines: Vec<&str> = log.split_inclusive('\n').collect();
    folder.write("whole", &log);
    folder.write("log.1.gz", gzip(&lines[..151].concat()));
    folder.write("log", lines[151..].concat());
    let model = |logs: &str| {
        folder.output(&format!("train {logs} --out model.json"));
        let mut model: Value = serde_json::from_str(&folder.read("model.json")).unwrap();
        model["trained_at"].take();
        model
    };

    let whole = model("whole");
    assert_eq!(model("log log.1.gz"), whole);
    assert_eq!(model("log.1.gz log"), whole);
    assert_ne!(model("log"), whole);
}

#[test]
fn an_archive_that_is_cut_short_gives_what_it_has_and_a_warning() {
    let folder = Folder::new();
    let archive = gzip(&browsing(100));
    folder.write("log.gz", &archive[..archive.len() / 2]);

    let summary = folder.json("train log.gz --out model.json");

    assert!(
        (21..200).contains(&summary["used"].as_u64().unwrap()),
        "{summary}"
    );
    assert!(
        summary["warnings"][0]
            .as_str()
            .unwrap()
            .contains("log.gz is cut short")
    );
}

#[test]
fn a_file_of_no_known_format_is_an_error_that_shows_its_first_line() {
    let folder = Folder::new();
    folder.write("notes", "time,url\x1b\n1,http://a/\n");
    folder.write("log.xz", b"\xfd7zXZ\0");

    assert!(
        folder
            .error("train notes --out model.json")
            .contains(r#"it begins "time,url\u{1b}""#)
    );
    assert!(
        folder
            .error("simulate log.xz")
            .contains("compressed with xz")
    );
}
