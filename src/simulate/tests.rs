//! Whole simulations of small traces, whose right figures can be worked out by hand.

use std::collections::BTreeSet;

use super::counts::Counts;
use super::runner::Runner;
use super::*;
use crate::base::traffic::Id;
use crate::config::Config;
use crate::learn::trace::{Sharing, Trace};
use crate::policy::{self, Objective};
use crate::{learn, predict};

fn run(eviction: Eviction, predictor: predict::Kind, cache_bytes: u64) -> Run {
    let thresholds = learn::Settings::default().thresholds;
    Run {
        eviction,
        predictor,
        objective: Objective::Balanced,
        cache_bytes,
        thresholds,
    }
}

fn row(trace: &Trace, run: Run) -> Row {
    simulate(trace, &Config::default(), &[run], &|_| ()).remove(0)
}

/// Pages that mostly follow each other, each with an image.
fn browsing(pages: usize) -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(1);
    let walk = std::iter::successors(Some(0), move |page| {
        Some(if random.u8(..4) > 0 {
            page + 1
        } else {
            random.u32(..40)
        })
    });
    walk.take(pages)
        .flat_map(|page| [format!("http://s/{page}"), format!("http://s/{page}.gif")])
}

/// A replay as it stands after one request.
#[derive(Debug, PartialEq)]
struct Snapshot {
    counts: Counts,
    held: BTreeSet<Id>,
}

fn decisions(trace: &Trace, run: Run) -> Vec<Snapshot> {
    let config = Config::default();
    let mut history = Vec::new();
    Runner::new(trace, &config, &[run]).replay(&run, |replay| {
        history.push(Snapshot {
            counts: replay.counts,
            held: replay.held(),
        })
    });
    history
}

#[test]
fn changing_the_end_of_a_log_changes_no_earlier_decision() {
    let ending = |shared: usize, query: &str| {
        Trace::of(
            browsing(300)
                .enumerate()
                .map(|(number, url)| if number < shared { url } else { url + query }),
        )
    };
    let two_tier = Eviction::Policy(policy::Kind::TwoTier);
    let runs = [
        run(two_tier, predict::Kind::Blend, 20_000),
        run(
            Eviction::Policy(policy::Kind::SvmLru),
            predict::Kind::Clusters,
            20_000,
        ),
        run(
            Eviction::Policy(policy::Kind::NgramGdsf),
            predict::Kind::Ngram,
            20_000,
        ),
    ];
    // The cut is at 420, so one change falls in the warm-up and one after the model has arrived.
    for shared in [300, 500] {
        let one = ending(shared, "");
        let other = ending(shared, "?new");
        for run in runs {
            let one = decisions(&one, run);
            let other = decisions(&other, run);
            assert_eq!(one[..shared], other[..shared], "{run:?}");
            assert_ne!(one, other);
        }
        // The oracle does look ahead, so the same comparison must catch it.
        let oracle = run(Eviction::Oracle, predict::Kind::None, 20_000);
        assert!(
            decisions(&one, oracle)[..shared] != decisions(&other, oracle)[..shared],
            "the test is blind"
        );
    }
}

#[test]
fn objects_expire_where_the_log_gives_lifetimes() {
    let mut trace = Trace::of(["/a"; 40]);
    for request in &mut trace.requests {
        request.lifetime_seconds = Some(4);
    }

    assert_eq!(
        row(&trace, run(Eviction::Infinite, predict::Kind::None, 1)).hit_ratio,
        0.75
    );
}

#[test]
fn an_expired_object_costs_its_bytes_only_if_it_has_changed() {
    let mut trace = Trace::of(["/a"; 40]);
    trace.assume_lifetime(1);
    for request in &mut trace.requests[37..] {
        request.version = 1;
    }

    let row = row(&trace, run(Eviction::Infinite, predict::Kind::None, 1));

    assert_eq!((row.hit_ratio, row.traffic_ratio), (0.0, 1.0 / 12.0));
}

#[test]
fn a_prefetch_pays_for_a_body_that_the_log_then_shows_to_have_changed() {
    let mut trace = Trace::of(["/page", "/part.gif"].repeat(10));
    for (number, request) in trace.requests.iter_mut().enumerate() {
        request.at += number as u64 / 2 * 3_600_000;
        request.lifetime_seconds = Some(60);
        request.version = number as u16;
    }

    let row = row(&trace, run(Eviction::Infinite, predict::Kind::Follow, 1));

    assert_eq!((row.hit_ratio, row.traffic_ratio), (0.5, 1.0));
}

#[test]
fn what_may_not_be_shared_is_neither_hit_nor_prefetched() {
    let mut trace = Trace::of(["/a", "/b"].repeat(20));
    for request in &mut trace.requests {
        request.sharing = Sharing::Forbidden;
    }

    let row = row(&trace, run(Eviction::Infinite, predict::Kind::Blend, 1));

    assert_eq!(
        (row.hit_ratio, row.traffic_ratio, row.prefetches),
        (0.0, 1.0, 0)
    );
}

#[test]
fn a_request_that_comes_before_its_prefetch_has_finished_is_no_hit_but_waits_less() {
    let with_gap = |gap: u64| {
        let mut trace = Trace::of(["/page", "/part.gif"].repeat(10));
        for (number, request) in trace.requests.iter_mut().enumerate() {
            // Each page load comes an hour after the last, when the part has long been stale.
            request.at += number as u64 / 2 * 3_600_000;
            request.fetch_ms = 200;
            request.lifetime_seconds = Some(60);
            request.at -= number as u64 % 2 * (1000 - gap);
            request.sharing = if number % 2 == 0 {
                Sharing::Forbidden
            } else {
                Sharing::Shown
            };
        }
        let row = row(&trace, run(Eviction::Infinite, predict::Kind::Follow, 1));
        (
            row.hit_ratio,
            row.latency_ratio,
            row.traffic_ratio,
            row.prefetch_precision,
        )
    };

    assert_eq!(with_gap(200), (0.5, 0.5, 0.5, 1.0));
    assert_eq!(with_gap(100), (0.0, 0.75, 0.5, 1.0));
}

#[test]
fn the_bounds_lie_above_every_policy() {
    let trace = Trace::of(browsing(300));
    let runs: Vec<Run> = Eviction::all()
        .map(|eviction| run(eviction, predict::Kind::None, 30_000))
        .collect();

    let rows = simulate(&trace, &Config::default(), &runs, &|_| ());

    let [policies @ .., oracle, infinite] = &rows[..] else {
        panic!("no rows")
    };
    assert!(
        policies
            .iter()
            .all(|row| 0.0 < row.hit_ratio && row.hit_ratio < oracle.hit_ratio),
        "{rows:#?}"
    );
    assert!(oracle.hit_ratio < infinite.hit_ratio);
}
