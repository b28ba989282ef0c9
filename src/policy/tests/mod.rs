//! Every policy against a store that obeys it: the shared contract first, then what sets each
//! apart.

mod cache;

use std::sync::{Arc, LazyLock};

use clap::ValueEnum;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use self::cache::{Cache, access};
use super::*;
use crate::base::traffic::Id;
use crate::learn::Model;
use crate::learn::trace::Trace;

/// From a log in which small objects come back at once, and large ones only after a long time.
static MODEL: LazyLock<Arc<Model>> = LazyLock::new(|| {
    let name = |number: u32| match number % 3 {
        0 => format!("/large/{}", number % 300),
        _ => format!("/small/{}", number % 4),
    };
    let mut trace = Trace::of((0..900).map(name));
    for request in trace.requests.iter_mut().step_by(3) {
        request.size = 3000;
    }
    let (model, _) = crate::learn::train(trace, &Default::default(), 0, &|_| ());
    Arc::new(model)
});

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_policy_accounts_for_exactly_what_it_holds_and_stays_within_capacity(
        steps in prop::collection::vec((0..12_u8, 0..30_u8, prop_oneof![0..120_u64, 0..1200_u64]), 300),
        prefetching: bool,
    ) {
        for &kind in Kind::value_variants() {
            let objective = Objective::Balanced;
            let mut cache = Cache::with(Settings { kind, objective, capacity: 1000, prefetching, promote_after: 2 });
            for &(action, object, size) in &steps {
                let name = format!("o{object}");
                let id = Id::of(&name);
                match action {
                    0 => cache.admit(&name, size, Arrival::Prefetched),
                    1 => cache.admit(&name, size, Arrival::Restored),
                    2 => cache.admit(&name, size, Arrival::Requested),
                    3 => {
                        cache.held.remove(&id);
                        cache.policy.remove(id);
                    }
                    4 => prop_assert_eq!(!cache.held.is_empty(), cache.policy.evict().is_some_and(|id| cache.held.remove(&id).is_some())),
                    5 => cache.policy.expect(id, (size % 3) as f32),
                    6 if object == 0 => cache.policy.set_model(&MODEL),
                    6 => cache.policy.hit(&access(&name, size)),
                    _ => cache.request(&name, size),
                }
                let Usage { short_term, long_term } = cache.policy.usage();
                prop_assert_eq!(short_term + long_term, cache.held.values().sum::<u64>(), "{:?}", kind);
                prop_assert!(short_term + long_term <= 1000, "{:?}", kind);
            }
        }
    }
}

#[test]
fn each_classic_policy_picks_its_own_victim() {
    for (kind, victim) in [
        (Kind::Lru, "old"),
        (Kind::Lfu, "rare"),
        (Kind::GdSize, "large"),
        (Kind::Gdsf, "rare"),
    ] {
        let mut cache = Cache::new(kind, 100);
        cache.request("old old old", 20);
        cache.request("rare", 30);
        cache.request("large large", 50);

        cache.request("new", 10);

        assert!(!cache.holds(victim) && cache.held.len() == 3, "{kind:?}");
    }
}

#[test]
fn selective_gdsf_refuses_a_newcomer_that_is_worth_less_than_a_victim() {
    for (kind, is_admitted) in [(Kind::Gdsf, true), (Kind::GdsfSelective, false)] {
        let mut cache = Cache::new(kind, 100);
        cache.request("a b c d", 25);

        cache.request("large", 60);
        assert_eq!(cache.holds("large"), is_admitted);

        cache.request("small", 20);
        assert!(cache.holds("small"));
    }
}

#[test]
fn ageing_lets_go_of_an_old_favourite_that_lfu_keeps_for_ever() {
    for (kind, is_kept) in [(Kind::Lfu, true), (Kind::Lfuda, false)] {
        let mut cache = Cache::new(kind, 30);
        cache.request("a a a a", 10);

        cache.scan(50, 10);

        assert_eq!(cache.holds("a"), is_kept, "{kind:?}");
    }
}

#[test]
fn a_scan_does_not_flush_a_popular_object_even_before_any_model_exists() {
    for kind in [
        Kind::TwoTier,
        Kind::SvmLru,
        Kind::SvmLfu,
        Kind::BayesLru,
        Kind::NeuroFuzzyLru,
        Kind::S3Fifo,
    ] {
        let mut cache = Cache::new(kind, 300);
        cache.request("a a a", 10);

        cache.scan(100, 10);

        assert!(cache.holds("a"), "{kind:?}");
    }
}

#[test]
fn an_object_moves_to_the_long_term_tier_once_its_count_passes_the_threshold() {
    let mut cache = Cache::new(Kind::SvmLru, 300);

    cache.request("a a", 10);
    assert_eq!(
        cache.policy.usage(),
        Usage {
            short_term: 10,
            long_term: 0
        }
    );

    cache.request("a", 10);
    assert_eq!(
        cache.policy.usage(),
        Usage {
            short_term: 0,
            long_term: 10
        }
    );
}

#[test]
fn each_classifier_sends_an_object_of_class_zero_to_the_bottom() {
    for kind in [Kind::SvmLru, Kind::BayesLru, Kind::NeuroFuzzyLru] {
        let survivor = |model: &Arc<Model>| {
            let mut cache = Cache::new(kind, 10_500);
            cache.policy.set_model(model);
            for _ in 0..3 {
                for _ in 0..100 {
                    cache.request("x y small", 1000);
                }
                cache.request("large", 3000);
            }
            cache.request("z", 1);
            ["small", "large"]
                .into_iter()
                .filter(|name| cache.holds(name))
                .collect::<Vec<_>>()
        };

        assert_eq!(survivor(&Arc::default()), ["large"], "{kind:?}");
        assert_eq!(survivor(&MODEL), ["small"], "{kind:?}");
    }
}

#[test]
fn two_tier_follows_the_model_unless_its_log_was_far_too_short_for_the_cache() {
    let survivors = |size: u64, model: &Arc<Model>| {
        let mut cache = Cache::new(Kind::TwoTier, size * 20);
        cache.policy.set_model(model);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            cache.request(&format!("o{}", random.u32(..60)), size);
        }
        cache.held
    };

    assert_ne!(survivors(1000, &MODEL), survivors(1000, &Arc::default()));
    assert_eq!(
        survivors(1 << 30, &MODEL),
        survivors(1 << 30, &Arc::default())
    );
}

#[test]
fn the_objective_decides_between_a_small_object_and_a_more_popular_large_one() {
    for (objective, kept) in [(Objective::Hits, "small"), (Objective::Bytes, "large")] {
        let kind = Kind::TwoTier;
        let mut cache = Cache::with(Settings {
            kind,
            objective,
            capacity: 1000,
            prefetching: false,
            promote_after: 2,
        });
        cache.request("small small", 100);

        cache.request("large large large large", 950);

        assert!(cache.holds(kept) && cache.held.len() == 1, "{objective:?}");
    }
}

#[test]
fn a_huge_newcomer_stays_for_its_burst_and_then_makes_way() {
    let mut cache = Cache::with(Settings {
        kind: Kind::TwoTier,
        objective: Objective::Bytes,
        capacity: 100_000,
        prefetching: false,
        promote_after: 2,
    });
    for _ in 0..5 {
        cache.scan(1000, 100);
    }

    cache.request("huge", 60_000);
    assert!(cache.holds("huge"));

    cache.scan(1000, 100);
    assert!(!cache.holds("huge"));
}

#[test]
fn a_preferred_host_outlasts_its_equals() {
    for kind in [Kind::TwoTier, Kind::SvmLru] {
        let mut cache = Cache::new(kind, 300);
        cache.request("preferred preferred other other", 10);

        for number in 0..100 {
            cache.request(&format!("n{number} n{number}"), 10);
        }

        assert!(
            cache.holds("preferred") && !cache.holds("other"),
            "{kind:?}"
        );
    }
}

#[test]
fn an_expected_object_is_kept_until_the_expectation_is_withdrawn() {
    for kind in [Kind::TwoTier, Kind::NgramGdsf] {
        let mut cache = Cache::new(kind, 40);
        cache.request("a b c d", 10);
        cache.policy.expect(Id::of("a"), 5.0);

        cache.request("e f g", 10);
        assert!(cache.holds("a"), "{kind:?}");

        cache.policy.expect(Id::of("a"), 0.0);
        cache.scan(8, 10);
        assert!(!cache.holds("a"), "{kind:?}");
    }
}

#[test]
fn prefetches_stay_in_their_fifth_of_an_ngram_cache_until_they_are_hit() {
    let kind = Kind::NgramGdsf;
    let objective = Objective::Hits;
    let mut cache = Cache::with(Settings {
        kind,
        objective,
        capacity: 100,
        prefetching: true,
        promote_after: 2,
    });
    for name in ["a", "b", "c"] {
        cache.admit(name, 10, Arrival::Prefetched);
    }

    cache.request("c", 10);

    assert!(!cache.holds("a"));
    assert_eq!(
        cache.policy.usage(),
        Usage {
            short_term: 10,
            long_term: 10
        }
    );
}

#[test]
fn a_cache_that_is_full_by_count_still_keeps_what_is_popular() {
    const OBJECTS: u64 = 20_000;
    let mut policy = build(&crate::config::Config::default().policy_settings(1 << 40));
    let small = |id| Access {
        id: Id(id),
        url: Id(id),
        size: 100,
        ..Access::default()
    };
    policy.admit(&small(0), Arrival::Requested, &mut Vec::new());
    (0..50).for_each(|_| policy.hit(&small(0)));
    for id in 1..OBJECTS {
        policy.admit(&small(id), Arrival::Requested, &mut Vec::new());
    }

    let victims: Vec<_> = (0..100).map(|_| policy.evict().unwrap()).collect();

    assert!(!victims.contains(&Id(0)));
}
