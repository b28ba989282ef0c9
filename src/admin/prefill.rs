//! `POST /api/prefill` orders one item, and `GET /api/prefill?id=` says how it is going.

use http::{StatusCode, Uri};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::json;

use super::page::{Page, Problem, json, parameter, read_json};
use crate::prefill::{MAX_ORDERS, Orders};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PrefillRequest {
    item: String,
}

pub async fn order(orders: &Orders, body: Incoming) -> Result<Page, Problem> {
    let PrefillRequest { item } = read_json(body).await?;
    let wanted = item.parse().map_err(Problem::bad_request)?;
    let id = orders.place(wanted).ok_or_else(|| {
        let words = format!("{MAX_ORDERS} prefills are running already");
        Problem::new(StatusCode::TOO_MANY_REQUESTS, words)
    })?;
    report_on(orders, id).await
}

pub async fn report(orders: &Orders, uri: &Uri) -> Result<Page, Problem> {
    let id = parameter(uri, "id").and_then(|text| text.parse().ok());
    report_on(
        orders,
        id.ok_or(Problem::bad_request("the query needs id="))?,
    )
    .await
}

async fn report_on(orders: &Orders, id: u32) -> Result<Page, Problem> {
    let unknown = || Problem::new(StatusCode::NOT_FOUND, "no such prefill is known");
    Ok(json(&json!(orders.report(id).await.ok_or_else(unknown)?)))
}
