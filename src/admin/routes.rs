//! Which page each path is.

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;

use super::page::{Page, Problem, json, page, parameter};
use super::state::Admin;
use super::{dashboard, guard, metrics, object, prefill, purge, stats, usage};
use crate::telemetry::health::Life;

pub async fn route(admin: &Admin, request: Request<Incoming>) -> Result<Page, Problem> {
    let settings = admin.settings.load_full();
    guard::check(&request, &settings)?;
    let uri = request.uri();
    let is_reading = matches!(*request.method(), Method::GET | Method::HEAD);
    let wrong_method = |words| Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, words));
    match uri.path() {
        "/api/purge" if request.method() == Method::POST => {
            purge::purge(&admin.cache, &settings.cache, request.into_body()).await
        }
        "/api/purge" => wrong_method("purging takes a POST"),
        "/api/prefill" if request.method() == Method::POST => {
            prefill::order(&admin.orders, request.into_body()).await
        }
        _ if !is_reading => wrong_method("this page takes a GET"),
        "/healthz" => health(admin),
        "/metrics" => Ok(page(metrics::MEDIA_TYPE, metrics::text(admin))),
        "/api/stats" => Ok(json(&stats::figures(admin, &settings.shown))),
        "/api/history" => {
            let minutes = parameter(uri, "minutes").and_then(|text| text.parse().ok());
            let points = admin.stats.history(minutes.unwrap_or(60));
            Ok(json(&json!({ "points": points })))
        }
        "/api/object" => {
            let url = parameter(uri, "url").ok_or(Problem::bad_request("the query needs url="))?;
            object::describe(&admin.cache, &settings.cache, &url).await
        }
        "/api/list" => Ok(json(&json!(
            admin.cache.inventory(&settings.cache.services).await
        ))),
        "/api/prefill" => prefill::report(&admin.orders, uri).await,
        "/api/usage" => usage::report(&admin.usage, uri).await,
        "/api/clusters" => Ok(clusters(admin, parameter(uri, "client"))),
        path => match dashboard::file(path) {
            Some((media_type, text)) => Ok(page(media_type, text)),
            None => Err(Problem::new(StatusCode::NOT_FOUND, "there is no such page")),
        },
    }
}

fn health(admin: &Admin) -> Result<Page, Problem> {
    let unwell = |words: String| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, words));
    if admin.server.is_stopping() {
        return unwell("stopping".to_owned());
    }
    let dead = admin.health.threads(Life::Dead);
    if !dead.is_empty() {
        return unwell(format!("these threads have died: {}", dead.join(", ")));
    }
    Ok(page("text/plain", "ok\n"))
}

/// Without a client, the names of those that have clusters.
fn clusters(admin: &Admin, client: Option<String>) -> Page {
    let model = admin.prefetcher.model().unwrap_or_default();
    json(&match client {
        Some(client) => json!({ "clusters": model.clusters(&client), "client": client }),
        None => json!({ "clients": model.clients().collect::<Vec<_>>() }),
    })
}
