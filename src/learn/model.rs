//! The model and its form as JSON.
//!
//! A file may come from anywhere. [`Model::from_json`] checks every index, length and divisor in
//! it, so the code that uses a model need not.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::classify::Quality;
use super::clusters::{Cluster, Habits};
use super::horizons::Horizons;
use super::rules::Rules;
use super::settings::{Groups, group_of};
use super::shareable::Shareable;
use super::trace::Client;
use crate::base::traffic::Millis;

/// Raise it when a field, a feature or a hash changes its meaning.
pub const VERSION: u32 = 2;

/// All that training has learned. The default is a model that knows nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub(super) version: u32,
    pub trained_at: Millis,
    /// Of the ranker, on held-out rows. `None` where the log was too small to tell.
    pub quality: Option<Quality>,
    pub horizons: Horizons,
    pub groups: Groups,
    /// By client address or group name.
    pub habits: BTreeMap<String, Habits>,
    /// For `markov`.
    pub associations: Rules,
    /// For `ngram` and `ngram-gdsf`, as is the next.
    pub ngrams: Rules,
    pub embedded_objects: Rules,
    /// The most requested first.
    pub shareable: Vec<Shareable>,
}

/// Why a model, or the predictors' saved state, cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("it is damaged or of another kind: {0}")]
    Unreadable(#[from] serde_json::Error),
    #[error("it has format version {found}, and this forecache reads up to version {supported}")]
    Version { found: u32, supported: u32 },
    #[error("it holds impossible values in `{0}`")]
    Unsound(&'static str),
}

/// Reads the version first, since a newer file may differ in any other way. Older ones have the
/// same fields.
pub fn from_versioned_json<T: DeserializeOwned>(
    json: &[u8],
    supported: u32,
) -> Result<T, FormatError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    match serde_json::from_slice::<Versioned>(json)?.version {
        found if (1..=supported).contains(&found) => Ok(serde_json::from_slice(json)?),
        found => Err(FormatError::Version { found, supported }),
    }
}

impl Model {
    pub fn from_json(json: &[u8]) -> Result<Self, FormatError> {
        let mut model: Self = from_versioned_json(json, VERSION)?;
        if model.version == 1 {
            model.horizons.migrate_from_version_1();
            model.version = VERSION;
        }
        let checks = [
            ("quality", model.quality.iter().all(Quality::is_sound)),
            ("horizons", model.horizons.is_sound()),
            ("habits", model.habits.values().all(Habits::is_sound)),
            ("associations", model.associations.is_sound()),
            ("ngrams", model.ngrams.is_sound()),
            ("embedded_objects", model.embedded_objects.is_sound()),
        ];
        match checks.into_iter().find(|(_, is_sound)| !is_sound) {
            Some((part, _)) => Err(FormatError::Unsound(part)),
            None => Ok(model),
        }
    }

    /// The addresses and group names that have clusters.
    pub fn clients(&self) -> impl Iterator<Item = &str> {
        self.habits.keys().map(String::as_str)
    }

    /// The clusters of a group by its name, or of a client by its address, which may lie in a
    /// group.
    pub fn clusters(&self, client: &str) -> &[Cluster] {
        let habits = self
            .habits
            .get(client)
            .or_else(|| self.habits.get(self.owner(&Client::new(client))));
        habits.map_or(&[], |habits| &habits.clusters)
    }

    /// A copy without a client's clusters, or those of its group. The rest names no client.
    pub fn without_client(&self, address: IpAddr) -> Self {
        let client = Client::new(&address.to_string());
        let mut model = self.clone();
        model.habits.remove(self.owner(&client));
        model
    }

    /// The name under which a client's clusters are kept.
    fn owner<'a>(&'a self, client: &'a Client) -> &'a str {
        group_of(&self.groups, client.address).unwrap_or(&client.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &[u8] = include_bytes!("../../tests/fixtures/model-v1.json");
    const FIXTURE_V2: &[u8] = include_bytes!("../../tests/fixtures/model-v2.json");

    #[test]
    fn a_model_of_each_version_scores_as_it_did() {
        for (version, fixture) in [(1, FIXTURE), (2, FIXTURE_V2)] {
            let written: serde_json::Value = serde_json::from_slice(fixture).unwrap();
            let old = &written["horizons"][0]["ranker"];
            let weights = old["weights"]
                .as_array()
                .unwrap()
                .iter()
                .chain([&old["bias"]]);
            let expected: f64 = weights.map(|weight| weight.as_f64().unwrap()).sum();

            let ranker = Model::from_json(fixture)
                .unwrap()
                .horizons
                .ranker(1.0)
                .unwrap();

            let score = ranker.logit(&[1.0; crate::learn::features::RICH]);
            assert_eq!(written["version"], version);
            assert!((f64::from(score) - expected).abs() < 1e-3);
        }
    }

    #[test]
    fn a_model_reads_back_exactly_as_it_was_written() {
        let model = Model::from_json(FIXTURE).unwrap();

        assert_eq!(
            Model::from_json(&serde_json::to_vec(&model).unwrap()).unwrap(),
            model
        );
    }

    #[test]
    fn a_copy_without_a_client_keeps_the_others() {
        let model = Model::from_json(FIXTURE).unwrap();

        let copy = model.without_client("::ffff:10.0.0.1".parse().unwrap());

        assert_eq!(
            model.clients().collect::<Vec<_>>(),
            ["10.0.0.1", "10.0.0.2"]
        );
        assert_eq!(copy.clients().collect::<Vec<_>>(), ["10.0.0.2"]);
    }
}
