//! A model is used by policies and the planner together, as it is in a simulation.

use std::sync::Arc;

use clap::ValueEnum;

use crate::base::fuzz::fuzz;
use crate::base::traffic::{Destination, Id};
use crate::config::Config;
use crate::learn::Model;
use crate::plan::{Held, Planner, Request};
use crate::policy::{self, Access, Arrival};

#[test]
fn fuzzed_models_are_refused_or_safe_to_use() {
    let config = Config::default();
    let samples: [&[u8]; 2] = [
        include_bytes!("../../tests/fixtures/model-v1.json"),
        include_bytes!("../../tests/fixtures/model-v2.json"),
    ];
    fuzz(&samples, |input| {
        let Ok(model) = Model::from_json(input).map(Arc::new) else {
            return;
        };
        // The first six policies are those that use a model.
        let kind = policy::Kind::value_variants()[input.len() % 6];
        assert_policy_keeps_its_capacity(&config, kind, &model);
        assert_planner_comes_to_rest(&config, &model);
    });
}

fn assert_policy_keeps_its_capacity(config: &Config, kind: policy::Kind, model: &Arc<Model>) {
    let mut policy = policy::build(&policy::Settings {
        kind,
        ..config.policy_settings(500)
    });
    policy.set_model(model);
    for step in 0..40 {
        let access = Access {
            id: Id(step % 9),
            url: Id(step % 9),
            size: 100,
            ..Access::default()
        };
        policy.hit(&access);
        policy.admit(&access, Arrival::Requested, &mut Vec::new());
    }
    assert!(policy.usage().short_term + policy.usage().long_term <= 500);
}

fn assert_planner_comes_to_rest(config: &Config, model: &Arc<Model>) {
    let mut planner = Planner::new(config.planner_settings(1 << 20));
    planner.set_model(model);
    // Only a client that the model knows reaches its clusters.
    let known_client = model.clients().find_map(|client| client.parse().ok());
    let client = known_client.unwrap_or([10, 0, 0, 1].into());
    for (at, known) in (0..).step_by(5000).zip(&model.shareable) {
        planner.requested(&Request {
            client,
            url: &known.url,
            destination: Destination::Document,
            referrer: None,
            at,
        });
        let prefetches = std::iter::from_fn(|| planner.next(at + 4000, |_| Held::Nothing));
        assert!(prefetches.take(1000).count() < 1000);
    }
}
