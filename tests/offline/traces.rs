//! Figures on five public traces, which are kept beside the repository. They take minutes
//! unoptimised: run them with `cargo test --profile quick --test offline -- --ignored`.

use serde_json::Value;

use crate::support::Folder;

const CLASSICS: &str = "lru,lfu,gd-size,gdsf,gdsf-selective,lfuda,s3-fifo";
const TRACES: [&str; 5] = ["bu", "nasa", "epa", "cran", "sundog"];
const SHARED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared");

/// For each trace, its rows at 0.5%, 2% and 10%.
fn simulate(arguments: &str) -> [Vec<Value>; 5] {
    TRACES.map(|trace| {
        let folder = Folder::new();
        folder.write(
            "log",
            std::fs::read(format!("{SHARED}/traces/{trace}.log.gz")).unwrap(),
        );
        let rows: Vec<Value> = serde_json::from_value(
            folder.json(&format!("simulate log --sizes 0.5%,2%,10% {arguments}")),
        )
        .unwrap();
        assert!(!rows.is_empty() && rows.len().is_multiple_of(3), "{trace}");
        rows
    })
}

fn percent(row: &Value, figure: &str) -> f64 {
    row[figure].as_f64().unwrap() * 100.0
}

fn mean(rows: &[Vec<Value>], figure: &str) -> f64 {
    rows.iter()
        .flatten()
        .map(|row| percent(row, figure))
        .sum::<f64>()
        / rows.iter().flatten().count() as f64
}

#[test]
#[ignore = "needs ../shared"]
fn the_classic_policies_match_an_independent_implementation() {
    for (trace, ours) in TRACES
        .into_iter()
        .zip(simulate(&format!("--policy {CLASSICS}")))
    {
        let mut baselines = std::process::Command::new(format!("{SHARED}/tools/baselines"));
        let output = baselines
            .arg(format!("{SHARED}/traces/{trace}.log.gz"))
            .args(["--selective", "--json"])
            .output()
            .unwrap();
        let theirs: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
        for row in ours {
            let same = theirs
                .iter()
                .find(|it| {
                    ["policy", "cache_bytes"]
                        .iter()
                        .all(|key| it[key] == row[key])
                })
                .unwrap();
            for figure in ["hit_ratio", "byte_hit_ratio"] {
                assert!(
                    (percent(&row, figure) - percent(same, figure)).abs() < 0.001,
                    "{trace}: {row} {same}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn two_tier_beats_the_classic_policies_and_never_trails_them_far() {
    let classics = simulate(&format!("--policy {CLASSICS}"));
    for (objective, figure, least) in [
        ("hits", "hit_ratio", 71.3),
        ("bytes", "byte_hit_ratio", 40.7),
    ] {
        let ours = simulate(&format!(
            "--policy two-tier --prefetch none --objective {objective}"
        ));

        assert!(
            mean(&ours, figure) >= least,
            "{objective}: {}",
            mean(&ours, figure)
        );
        for (ours, classics) in ours.iter().zip(&classics) {
            for (rival, row) in classics.iter().zip(ours.iter().cycle()) {
                assert!(
                    percent(row, figure) >= percent(rival, figure) - 2.0,
                    "{row} {rival}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_defaults_reach_their_hit_ratio_and_fetch_no_more_than_lru() {
    let [ours, lru] = ["--policy two-tier", "--policy lru"].map(simulate);

    assert!(
        mean(&ours, "hit_ratio") >= 74.0,
        "{}",
        mean(&ours, "hit_ratio")
    );
    for (index, trace) in TRACES.iter().enumerate() {
        let [ours, lru] = [&ours, &lru].map(|rows| mean(&rows[index..=index], "traffic_ratio"));
        assert!(ours <= lru, "{trace}: {ours} against {lru}");
    }
}
