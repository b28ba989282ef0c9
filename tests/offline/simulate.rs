//! `simulate`.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::support::{Folder, browsing, line};

fn with_log(pages: usize) -> Folder {
    let folder = Folder::new();
    folder.write("log", browsing(pages));
    folder
}

fn column(rows: &Value, name: &str) -> Vec<Value> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[name].clone())
        .collect()
}

#[test]
fn the_figures_of_a_small_log_are_exact() {
    let folder = Folder::new();
    let size = |name| if name == 'b' { 300 } else { 100 };
    let request = |(second, name)| line(second, 1, &format!("http://s/{name}"), size(name));
    folder.write(
        "log",
        "abcabcabaa"
            .chars()
            .enumerate()
            .map(request)
            .collect::<String>(),
    );

    let rows = folder.json("simulate log --policy lru --sizes 60%,400");

    assert_eq!(column(&rows, "cache_bytes"), [300, 400]);
    assert_eq!(column(&rows, "requests"), [3, 3]);
    assert_eq!(column(&rows, "hit_ratio"), [1.0 / 3.0, 2.0 / 3.0]);
    assert_eq!(column(&rows, "byte_hit_ratio"), [0.2, 0.4]);
    assert_eq!(column(&rows, "traffic_ratio"), [0.8, 0.6]);
}

#[test]
fn with_only_a_log_the_default_is_compared_with_lru_and_gdsf_and_wins() {
    let folder = with_log(700);

    let rows = folder.json("simulate log");

    assert_eq!(
        column(&rows, "policy"),
        ["two-tier", "lru", "gdsf"]
            .map(|policy| [policy; 3])
            .concat()
    );
    assert_eq!(
        column(&rows, "prefetch"),
        ["blend", "none", "none"]
            .map(|predictor| [predictor; 3])
            .concat()
    );
    let hits = |row: usize| rows[row]["hit_ratio"].as_f64().unwrap();
    for size in 0..3 {
        assert!(
            hits(size) > hits(3 + size) && hits(size) > hits(6 + size),
            "{rows:#}"
        );
    }
}

#[test]
fn every_policy_runs_with_every_predictor_and_twice_alike() {
    let folder = with_log(200);
    let command = "simulate log --sizes 15% --prefetch none,clusters,markov,ngram,follow,blend --policy two-tier,\
        svm-lru,svm-lfu,bayes-lru,neuro-fuzzy-lru,ngram-gdsf,lru,lfu,gd-size,gdsf,lfuda,s3-fifo,oracle,infinite";

    let rows = folder.json(command);

    assert_eq!(rows.as_array().unwrap().len(), 14 * 6);
    let pairs: HashSet<_> = column(&rows, "policy")
        .into_iter()
        .zip(column(&rows, "prefetch"))
        .collect();
    assert_eq!(pairs.len(), 14 * 6);
    assert_eq!(rows, folder.json(command));
    for row in rows
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["policy"] != "infinite")
    {
        assert_eq!(row["prefetches"] == 0, row["prefetch"] == "none", "{row}");
    }
}

#[test]
fn a_sweep_repeats_only_the_runs_that_support_and_confidence_can_change() {
    let folder = with_log(300);

    let rows =
        folder.json("simulate log --policy lru --prefetch none,markov --sizes 5% --support 2,500 --confidence 0.5");

    assert_eq!(column(&rows, "support"), [2, 2, 500]);
    assert_eq!(
        column(&rows, "prefetches")
            .iter()
            .map(|count| count != 0)
            .collect::<Vec<_>>(),
        [false, true, false]
    );
}

#[test]
fn the_report_is_one_page_with_four_plots_and_both_bounds() {
    let folder = Folder::new();
    folder.write("<b>log", browsing(100));

    let rows = folder.json("simulate <b>log --policy lru --sizes 5%,20% --report out.html");

    let page = folder.read("out.html");
    assert_eq!(column(&rows, "policy"), [json!("lru"), json!("lru")]);
    for text in [
        "<svg",
        "Hit ratio",
        "Byte hit ratio",
        "Latency",
        "Origin traffic",
        "<td>oracle",
        "<td>infinite",
    ] {
        assert!(page.contains(text), "{text}");
    }
    assert!(page.contains("&lt;b&gt;log") && !page.contains("src=") && !page.contains("href="));
}

#[test]
fn the_table_has_a_line_for_each_run() {
    let table = with_log(100).output("simulate log --policy lru,gdsf --sizes 1KiB,2%");

    assert_eq!(
        table
            .lines()
            .filter(|line| line.contains(" none ") && line.contains('%'))
            .count(),
        4,
        "{table}"
    );
    assert!(table.contains("byte hits") && table.contains("1.0 KiB"));
}

#[test]
fn a_wrong_argument_names_what_would_be_right() {
    let folder = with_log(0);

    assert!(
        folder
            .error("simulate log --policy belady")
            .contains("s3-fifo, oracle")
    );
    assert!(
        folder
            .error("simulate log --sizes nan%")
            .contains("like 2% or 64MiB")
    );
    assert!(
        folder
            .error("simulate log --confidence 60")
            .contains("from 0 to 1")
    );
    assert!(folder.error("simulate log").contains("no successful GET"));
}
