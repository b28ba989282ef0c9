//! `train` and `inspect`.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::{Folder, browsing, line};

const MODEL_V1: &str = include_str!("../fixtures/model-v1.json");

fn visits(urls: &[&str]) -> String {
    urls.iter()
        .cycle()
        .take(urls.len() * 4)
        .enumerate()
        .map(|(second, url)| line(second, 1, url, 100))
        .collect()
}

#[test]
fn the_classifier_beats_the_majority_class_and_the_model_is_private() {
    let folder = Folder::new();
    folder.write("log", browsing(1500) + "not a line\n");

    let summary = folder.json("train log --out model.json");

    assert_eq!(
        (
            &summary["lines"],
            &summary["malformed"],
            &summary["clients"]
        ),
        (&json!(3001), &json!(1), &json!(5))
    );
    assert_eq!(
        summary["skipped"]["malformed"]["first"],
        json!(["log:3001"])
    );
    let held_out = |figure: &str| summary["held_out"][figure].as_f64().unwrap();
    assert!(
        held_out("auc") > 0.8 && held_out("accuracy") > held_out("majority_rate"),
        "{summary}"
    );
    assert_eq!(
        folder
            .path("model.json")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    assert_eq!(
        folder.path("").read_dir().unwrap().count(),
        2,
        "a temporary file is left"
    );
}

#[test]
fn the_papers_example_gives_its_clusters() {
    let sites =
        "GFGFGHNITITITIGFHFIFGFGFGHNITITITIGFHFIFGFGFGHNITITITIGFHFIFTIGFHFIFGFGFGHNITITITIGFHFIF";
    let folder = Folder::new();
    let request = |(second, site)| line(second, 1, &format!("http://{site}/"), 100);
    folder.write(
        "log",
        sites
            .to_lowercase()
            .chars()
            .enumerate()
            .map(request)
            .collect::<String>(),
    );

    folder.output("train log --out model.json --set learn.confidence=0.6");

    assert_eq!(
        folder.output("inspect model.json --client 10.0.0.1"),
        "10.0.0.1: 2 clusters\n  between sites: http://f http://g\n  between sites: http://i http://t http://n\n"
    );
}

#[test]
fn a_tiny_or_empty_log_still_gives_a_model() {
    for log in [String::new(), line(0, 1, "http://a/", 1)] {
        let folder = Folder::new();
        folder.write("log", log);

        assert!(
            folder
                .output("train log --out model.json")
                .contains("classifier: none")
        );
        assert!(
            folder
                .output("inspect model.json")
                .contains("0 clients have clusters")
        );
    }
}

#[test]
fn the_model_holds_no_text_of_a_private_url_and_offers_only_what_was_shown_shareable() {
    let folder = Folder::new();
    let log = visits(&["http://a/shown", "http://a/secret", "http://a/unknown"]);
    let verdict = |line: &str| match line {
        _ if line.contains("secret") => format!("{line} shareable=0\n"),
        _ if line.contains("shown") => format!("{line} shareable=1\n"),
        _ => format!("{line}\n"),
    };
    folder.write("log", log.lines().map(verdict).collect::<String>());

    folder.output("train log --out model.json");

    let model = folder.read("model.json");
    let offered = &serde_json::from_str::<Value>(&model).unwrap()["shareable"];
    assert!(!model.contains("secret") && model.contains("private page"));
    assert_eq!(
        (offered.as_array().unwrap().len(), &offered[0]["url"]),
        (1, &json!("http://a/shown"))
    );
}

#[test]
fn a_group_shares_its_clusters_and_an_excluded_client_has_none() {
    let folder = Folder::new();
    let log = visits(&["http://a/1", "http://a/2"]);
    folder.write("log", log.replace("10.0.0.1", "10.0.9.9") + &log);
    folder.write(
        "config",
        "log.exclude = ['10.0.9.9']\nlearn.groups.class = ['10.0.0.0/24']",
    );

    folder.output("train log --out model.json --config config");

    assert!(
        folder
            .output("inspect model.json")
            .contains("1 client has clusters\nclass: 1 cluster\n")
    );
    assert!(
        folder
            .output("inspect model.json --client 10.0.0.200")
            .contains("http://a/2")
    );
}

#[test]
fn a_url_cannot_break_out_of_its_label_in_the_graph() {
    let folder = Folder::new();
    folder.write("log", visits(&["http://a/\"];x\\", "http://a/&lt;"]));
    folder.output("train log --out model.json");

    let graph = folder.output("inspect model.json --dot");

    assert!(
        graph.contains(r#"[label="http://a/\"];x\\"];"#) && graph.contains("http://a/&amp;lt;"),
        "{graph}"
    );
    assert_eq!(graph.matches(" -> ").count(), 2);
}

#[test]
fn a_model_of_version_one_can_still_be_read() {
    let folder = Folder::new();
    folder.write("model.json", MODEL_V1);

    let listing = folder.output("inspect model.json");

    assert!(
        listing.contains("held-out rows") && listing.contains("within http://site0.test: "),
        "{listing}"
    );
}

#[test]
fn a_model_that_cannot_be_trusted_is_refused_with_the_reason() {
    let folder = Folder::new();
    for (place, value, reason) in [
        ("/version", json!(3), "format version 3"),
        (
            "/horizons/0/ranker/weights",
            json!([1.0]),
            "impossible values in `horizons`",
        ),
        (
            "/horizons/0/ranker/bias",
            json!(1e30),
            "impossible values in `horizons`",
        ),
        (
            "/horizons/0/published/bayes/variances/0/0",
            json!(0),
            "impossible values in `horizons`",
        ),
        (
            "/habits/10.0.0.1/clusters/0/edges/0/to",
            json!(99),
            "impossible values in `habits`",
        ),
        ("/ngrams", json!("text"), "damaged"),
    ] {
        let mut model: Value = serde_json::from_str(MODEL_V1).unwrap();
        *model.pointer_mut(place).unwrap() = value;
        folder.write("model.json", model.to_string());

        assert!(
            folder.error("inspect model.json").contains(reason),
            "{place}"
        );
    }
}

#[test]
fn a_failed_run_leaves_the_old_model_and_the_log_alone() {
    let folder = Folder::new();
    folder.write("model.json", "old");
    folder.write("log", line(0, 1, "http://a/", 1));

    assert!(
        folder
            .error("train log absent --out model.json")
            .contains("cannot read absent")
    );
    assert!(
        folder
            .error("train log --out ./log")
            .contains("would overwrite")
    );
    assert!(
        folder
            .error("train log --out nowhere/model.json")
            .contains("cannot write nowhere/model.json")
    );

    assert_eq!(
        (folder.read("model.json"), folder.read("log")),
        ("old".to_owned(), line(0, 1, "http://a/", 1))
    );
}
