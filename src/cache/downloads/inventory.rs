//! What is held, by image, by model or release, and by service.
//!
//! Nothing counts references. Who uses a body is worked out from the stored manifests and steps
//! each time, so no kill can leave a count wrong.

use std::collections::BTreeMap;

use serde::Serialize;

use super::images::StoredImage;
use super::keys::{self, Kind};
use super::projects::Project;
use super::survey::Survey;
use crate::base::traffic::host_of;
use crate::cache::state::Cache;
use crate::services::Catalog;

#[derive(Serialize)]
pub struct Inventory {
    pub images: Vec<StoredImage>,
    /// Models, releases and modules.
    #[serde(rename = "models")]
    pub projects: Vec<Project>,
    pub services: Vec<ServiceTotal>,
}

/// Each body counts once, for the service that it was fetched from.
#[derive(Default, Serialize)]
pub struct ServiceTotal {
    name: String,
    objects: u64,
    bytes: u64,
    saved_bytes: u64,
}

impl Cache {
    pub async fn inventory(&self, services: &Catalog) -> Inventory {
        let survey = Survey::new(self, services).await;
        Inventory {
            images: survey.images().await,
            projects: survey.projects().await,
            services: totals(&survey),
        }
    }
}

fn totals(survey: &Survey) -> Vec<ServiceTotal> {
    let services = survey.services;
    let mut totals = BTreeMap::new();
    for service in services.entries() {
        let total = ServiceTotal {
            name: service.name.clone(),
            saved_bytes: survey.cache.downloads.savings.of_service(&service.name),
            ..ServiceTotal::default()
        };
        totals.insert(&service.name, total);
    }
    for (key, holding) in &survey.listing {
        let host = host_of(key);
        let service = match keys::parse(key) {
            Some((_, Kind::Step(_) | Kind::Alias)) => None,
            Some(_) => services.naming(host).or_else(|| services.registry_at(host)),
            None => services.naming(host),
        };
        if let Some(total) = service.and_then(|service| totals.get_mut(&service.name)) {
            total.objects += 1;
            total.bytes += holding.bytes;
        }
    }
    let all = totals.into_values();
    all.filter(|total| total.objects > 0 || total.saved_bytes > 0)
        .collect()
}
