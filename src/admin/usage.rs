//! `GET /api/usage`, as JSON or CSV.

use std::sync::Arc;

use http::{HeaderValue, StatusCode, Uri, header};
use jiff::civil::Date;
use serde_json::json;
use tokio::task::spawn_blocking;

use super::page::{Page, Problem, json, page, parameter};
use crate::telemetry::usage::{Count, Dimension, Query, Row, Usage};

const MAX_ROWS: u32 = 200_000;

pub async fn report(usage: &Arc<Usage>, uri: &Uri) -> Result<Page, Problem> {
    let query = query(uri)?;
    let is_csv = one_of(uri, "format", &["json", "csv"], |name| name)? == Some("csv");
    let (usage, by) = (usage.clone(), query.by);
    let rows = spawn_blocking(move || usage.report(&query))
        .await
        .map_err(anyhow::Error::from);
    let rows = rows.flatten().map_err(|error| {
        Problem::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("usage.sqlite: {error:#}"),
        )
    })?;
    if !is_csv {
        return Ok(json(&json!(rows)));
    }
    let mut page = page("text/csv; charset=utf-8", csv(&rows));
    let disposition =
        HeaderValue::try_from(format!("attachment; filename=usage-by-{}.csv", by.name()));
    page.headers_mut()
        .extend(disposition.map(|value| (header::CONTENT_DISPOSITION, value)));
    Ok(page)
}

fn query(uri: &Uri) -> Result<Query, Problem> {
    let day = |name| {
        let parsed = parameter(uri, name)
            .filter(|text| !text.is_empty())
            .map(|text| text.parse::<Date>());
        parsed
            .transpose()
            .map_err(|_| Problem::bad_request(format!("{name} is a day, as in 2026-01-31")))
    };
    let limit = parameter(uri, "limit").map_or(Ok(MAX_ROWS), |text| text.parse());
    let named = |dimension: Dimension| Some((dimension, parameter(uri, dimension.name())?));
    Ok(Query {
        by: one_of(uri, "by", &Dimension::ALL, Dimension::name)?.unwrap_or(Dimension::Client),
        from: day("from")?,
        to: day("to")?,
        only: Dimension::ALL.into_iter().filter_map(named).collect(),
        order: one_of(uri, "order", Count::ALL, Count::name)?,
        limit: limit
            .map_err(|_| Problem::bad_request("limit is a number of rows"))?
            .min(MAX_ROWS),
    })
}

fn one_of<T: Copy>(
    uri: &Uri,
    key: &str,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Result<Option<T>, Problem> {
    let Some(given) = parameter(uri, key) else {
        return Ok(None);
    };
    let found = all.iter().copied().find(|&it| name(it) == given);
    found.map(Some).ok_or_else(|| {
        let names: Vec<_> = all.iter().copied().map(name).collect();
        Problem::bad_request(format!("{key} is one of {}", names.join(", ")))
    })
}

/// RFC 4180. The byte-order mark tells Excel that it is UTF-8.
fn csv(rows: &[Row]) -> String {
    let headings: Vec<_> = Count::ALL.iter().map(|count| count.name()).collect();
    let mut text = format!("\u{feff}name,{}\r\n", headings.join(","));
    for row in rows {
        text += &format!(
            "{},{}\r\n",
            cell(&row.name),
            row.counts.map(|count| count.to_string()).join(",")
        );
    }
    text
}

/// An apostrophe keeps a spreadsheet from running a name as a formula, or taking it for a number.
fn cell(name: &str) -> String {
    let is_formula =
        name.trim_start().starts_with(['=', '+', '-', '@']) || name.starts_with(char::is_control);
    let mark = if is_formula || name.parse::<f64>().is_ok() {
        "'"
    } else {
        ""
    };
    format!("\"{mark}{}\"", name.replace('"', "\"\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_one_cell_of_text() {
        let cells = ["a.test", "=1+2", " @a", "007", "a\",b"].map(cell);

        assert_eq!(cells.join(" "), r#""a.test" "'=1+2" "' @a" "'007" "a"",b""#);
    }
}
