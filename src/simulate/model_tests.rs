//! A model is used by policies and the planner together, as it is in a simulation.

use clap::ValueEnum;

use crate::base::traffic::{Destination, Id};
use crate::learn::Model;
use crate::plan::{Planner, Request};
use crate::policy::{self, Access, Arrival};

#[test]
fn fuzzed_models_are_refused_or_safe_to_use() {
    let config = crate::config::Config::default();
    crate::base::fuzz::fuzz(
        &[include_bytes!("../../tests/fixtures/model-v1.json")],
        |input| {
            let Ok(model) = Model::from_json(input).map(std::sync::Arc::new) else {
                return;
            };
            let kind = policy::Kind::value_variants()[input.len() % 6];
            let mut policy = policy::build(&policy::Settings {
                kind,
                ..config.policy_settings(500)
            });
            policy.set_model(&model);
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

            let mut planner = Planner::new(config.planner_settings(1 << 20));
            planner.set_model(&model);
            let client = model
                .clients()
                .find_map(|client| client.parse().ok())
                .unwrap_or([10, 0, 0, 1].into());
            for (at, known) in (0..).step_by(5000).zip(&model.shareable) {
                planner.requested(&Request {
                    client,
                    url: &known.url,
                    destination: Destination::Document,
                    referrer: None,
                    at,
                });
                assert!(
                    std::iter::from_fn(|| planner.next(at + 4000, |_| false))
                        .take(1000)
                        .count()
                        < 1000
                );
            }
        },
    );
}
