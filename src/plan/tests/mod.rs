//! The planner as a browser would drive it, in virtual time.

mod browser;
mod link;
mod savings;

use std::collections::HashMap;
use std::sync::Arc;

use self::browser::{Browser, HOUR, model, stored, url};
use super::messages::Reason;
use super::*;
use crate::base::traffic::{Destination, Id};
use crate::learn::model::FormatError;
use crate::learn::trace::Sharing;
use crate::policy;
use crate::predict::Kind;

#[test]
fn after_a_cold_start_the_rest_of_a_cluster_is_fetched_but_never_its_private_page() {
    for predictor in [Kind::Blend, Kind::Clusters, Kind::Markov] {
        let mut browser = Browser::new(predictor).trained("/a /b /private /c");

        browser.get("/a");

        assert_eq!(browser.when_idle(), ["/b", "/c"], "{predictor:?}");
    }
}

#[test]
fn clusters_belong_to_one_client_or_to_its_group() {
    let groups = [("class".to_owned(), vec!["10.0.0.0/24".parse().unwrap()])].into();
    let grouped = model(
        "/a /b",
        &crate::learn::Settings {
            groups,
            ..Default::default()
        },
    );
    for (model, host, expected) in [
        (model("/a /b", &Default::default()), 2, 0),
        (grouped.clone(), 2, 1),
        (grouped, 258, 0),
    ] {
        let mut browser = Browser::new(Kind::Clusters);
        browser.planner.set_model(&model);
        browser.client = std::net::Ipv4Addr::from_bits((10 << 24) + host).into();

        browser.get("/a");

        assert_eq!(browser.when_idle().len(), expected);
    }
}

#[test]
fn a_forgotten_client_has_no_clusters() {
    let mut browser = Browser::new(Kind::Clusters).trained("/a /b");
    browser.get("/a");

    browser.planner.forget(browser.client);
    browser.get("/a");

    assert!(browser.when_idle().is_empty());
}

#[test]
fn the_longest_ngram_wins_and_passes_its_probability_to_embedded_objects() {
    let mut browser = Browser::new(Kind::Ngram).trained("/a /hub /x /x.gif /b /hub /y /y.gif");
    browser.get("/b /hub");

    let mut weights = HashMap::new();
    browser
        .planner
        .drain_expectations(|url, weight| _ = weights.insert(url, weight));

    assert_eq!(browser.when_idle(), ["/y", "/y.gif"]);
    assert_eq!(
        (
            weights[&Id::of(&url("/y.gif"))],
            weights[&Id::of(&url("/hub"))]
        ),
        (1.0, 0.0)
    );
}

#[test]
fn ngram_gdsf_hears_the_sum_over_live_visits_even_without_prefetching() {
    let change = |settings: &mut Settings| {
        settings.predictor = Kind::None;
        settings.policy = policy::Kind::NgramGdsf;
    };
    let mut browser = Browser::with(change).trained("/a /b");
    let weight_of_b = |browser: &mut Browser, host: u8, path: &str| {
        browser.client = [10, 0, 0, host].into();
        browser.get(path);
        let mut changed = None;
        browser.planner.drain_expectations(|id, weight| {
            if id == Id::of(&url("/b")) {
                changed.get_or_insert(weight);
            }
        });
        changed
    };

    assert_eq!(weight_of_b(&mut browser, 1, "/a"), Some(1.0));
    assert_eq!(weight_of_b(&mut browser, 2, "/a"), Some(2.0));
    assert!(browser.when_idle().is_empty());
    browser.now += HOUR;
    assert_eq!(weight_of_b(&mut browser, 3, "/other"), Some(0.0));
}

#[test]
fn three_reloads_teach_all_the_parts_of_an_uncacheable_page_however_deep() {
    let parts: Vec<String> = (10..70).map(|number| format!("/{number}.js")).collect();
    for (predictor, lifetime, pause) in [
        (Kind::Blend, 1000, 1500),
        (Kind::Follow, 1000, 1500),
        (Kind::Blend, HOUR, 900),
    ] {
        let mut browser = Browser::new(predictor);
        browser.lifetime = Some(lifetime);
        browser.size = 100_000;
        for _ in 0..3 {
            browser.get("/private/page");
            browser.get("/another-tab");
            for (index, part) in parts.iter().enumerate() {
                let referrer = index
                    .checked_sub(20)
                    .map_or("/private/page", |importer| &parts[importer]);
                browser.get_from(part, Some(referrer));
            }
            browser.now += pause;
            browser.stored.clear();
        }

        browser.start("/private/page", None);

        let started: Vec<Prefetch> = std::iter::from_fn(|| browser.next()).collect();
        assert_eq!(started.len(), 60, "{predictor:?} {lifetime}");
        assert!(
            started
                .iter()
                .all(|prefetch| prefetch.reason == Reason::Part)
        );
    }
}

#[test]
fn a_part_that_this_client_still_has_is_not_fetched_for_it() {
    let mut browser = Browser::new(Kind::Follow);
    browser.visit(3, "/page /part.css");
    browser.get("/part.css");
    browser.stored.clear();

    browser.get("/page");

    assert!(browser.when_idle().is_empty());
}

#[test]
fn parts_go_at_once_and_guesses_wait_for_the_client_to_be_idle() {
    let mut browser = Browser::new(Kind::Blend);
    browser.visit(4, "/a /a.gif /b");

    browser.start("/a", None);
    assert_eq!(browser.at_once(stored), ["/a.gif"]);
    browser.now += 1000;
    assert!(
        browser.at_once(stored).is_empty(),
        "the page is still on its way"
    );

    browser.end("/a", Sharing::Shown);
    assert_eq!(
        browser.planner.wake_at(browser.now),
        Some(browser.now + 200)
    );
    assert_eq!(browser.when_idle(), ["/b"]);
}

#[test]
fn guesses_wait_while_somebody_else_fills_the_link() {
    let mut browser = Browser::new(Kind::Clusters).trained("/a /b");
    browser.get("/a");
    browser.client = [10, 0, 0, 2].into();
    browser.size = 100 << 20;
    browser.get("/film.mp4");

    browser.now += 1000;

    assert!(browser.at_once(stored).is_empty());
    assert_eq!(browser.when_idle(), ["/b"]);
}

#[test]
fn a_url_that_names_an_action_is_never_fetched_even_if_it_is_cacheable() {
    let mut browser = Browser::new(Kind::Blend);
    browser.visit(
        5,
        "/home /Log-Out /item/7/delete /do?x=sign_out /private/x9 /news",
    );

    browser.get("/home");

    assert_eq!(browser.when_idle(), ["/news"]);
}

#[test]
fn a_url_that_stops_being_shareable_stays_out_across_a_restart_with_an_older_model() {
    let mut before = Browser::new(Kind::Clusters).trained("/a /b /c");
    before.start("/b", None);
    before.end("/b", Sharing::Forbidden);
    let json = serde_json::to_string(&before.planner.save()).unwrap();

    let mut after = Browser::new(Kind::Clusters).trained("/a /b /c");
    after
        .planner
        .restore(State::from_json(json.as_bytes()).unwrap());
    after.get("/a");

    assert_eq!(after.when_idle(), ["/c"]);
    assert!(!json.contains("site/b"));
}

#[test]
fn an_origin_that_refuses_is_left_alone_for_a_while() {
    let mut browser = Browser::new(Kind::Follow);
    browser.visit(6, "/page /1.gif /2.gif");

    browser.get("/page");
    assert_eq!(browser.at_once(|_| Outcome::Refused).len(), 1);
    browser.now += 60_000;
    browser.get("/page");
    assert!(browser.at_once(stored).is_empty());

    browser.now += HOUR;
    browser.get("/page");
    assert_eq!(browser.at_once(stored).len(), 2);
}

#[test]
fn the_budget_stops_prefetching_and_a_revalidation_costs_only_what_it_moved() {
    for (moved, expected) in [(1000, 2), (100, 5)] {
        let mut browser = Browser::with(|settings| {
            settings.allowance = 0;
            settings.budget = 0.1;
        });
        browser.visit(4, "/page /1.gif /2.gif /3.gif /4.gif /5.gif");

        browser.get("/page");

        assert_eq!(
            browser.at_once(|_| Outcome::Stored { bytes: moved }).len(),
            expected
        );
    }
}

#[test]
fn no_url_is_fetched_twice_at_once_and_no_more_run_than_allowed() {
    let mut browser = Browser::with(|settings| settings.concurrency = 2);
    browser.visit(9, "/page /1.gif /2.gif /3.gif");
    browser.get("/page");
    let first = browser.next().unwrap();
    browser.get("/page");

    let second = browser.next().unwrap();

    assert_ne!(first.url, second.url);
    assert_eq!(browser.next(), None);
}

#[test]
fn a_large_object_needs_better_odds_than_a_small_one() {
    let mut browser = Browser::new(Kind::Follow);
    for _ in 0..5 {
        browser.visit(1, "/a");
        browser.get("/a /small");
        browser.size = 5 << 20;
        browser.visit(1, "/large");
        browser.size = 1000;
    }

    browser.get("/a");

    assert_eq!(browser.when_idle(), ["/small"]);
}

#[test]
fn a_suggestion_is_followed_unless_it_is_private_or_another_origins_unknown_url() {
    let mut browser = Browser::new(Kind::Blend);
    browser.visit(1, "/known.css /private/known.css");

    let own = ["/known.css", "/private/known.css", "/unknown.css"].map(url);
    for part in own
        .iter()
        .map(String::as_str)
        .chain(["http://elsewhere.test/unknown.css"])
    {
        browser.planner.suggest(
            browser.client,
            &url("/"),
            part,
            Destination::Style,
            browser.now,
        );
    }

    assert_eq!(browser.at_once(stored), ["/known.css", "/unknown.css"]);
}

#[test]
fn the_next_segment_is_fetched_only_after_shareable_ones() {
    let mut browser = Browser::new(Kind::Blend);

    browser.get("/private/s1.ts /private/s2.ts /film/s1.ts /film/s2.ts");

    assert_eq!(browser.at_once(stored), ["/film/s3.ts"]);
}

#[test]
fn what_follow_learned_is_restored_from_a_saved_state_of_version_one() {
    let mut teacher = Browser::new(Kind::Follow);
    teacher.visit(3, "/private/page /part.css");
    for (minute, target) in [(0, "a:443"), (0, "b:443"), (1, "a:443"), (1, "b:443")] {
        teacher
            .planner
            .tunnel_opened(teacher.client, target, minute * 60_000);
    }
    let today = serde_json::to_string(&teacher.planner.save()).unwrap();
    assert!(!today.contains("private"));

    for json in [
        today.as_str(),
        include_str!("../../../tests/fixtures/state-v1.json"),
    ] {
        let mut browser = Browser::new(Kind::Follow);
        browser
            .planner
            .restore(State::from_json(json.as_bytes()).unwrap());
        browser.get("/private/page");

        assert_eq!(browser.at_once(stored), ["/part.css"]);
        assert_eq!(
            browser.planner.tunnel_opened(browser.client, "a:443", HOUR),
            [Arc::from("b:443")]
        );
        assert!(matches!(
            State::from_json(&json.as_bytes()[..100]),
            Err(FormatError::Unreadable(_))
        ));
    }
}
