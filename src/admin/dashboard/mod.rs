//! The dashboard's files, which are part of the binary.

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The media type and text of the file at this path.
pub fn file(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/reports" => ("text/html; charset=utf-8", include_str!("reports.html")),
        "/reports.js" => (SCRIPT, include_str!("reports.js")),
        "/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/main.js" => (SCRIPT, include_str!("main.js")),
        "/page.js" => (SCRIPT, include_str!("page.js")),
        "/format.js" => (SCRIPT, include_str!("format.js")),
        "/figures.js" => (SCRIPT, include_str!("figures.js")),
        "/link.js" => (SCRIPT, include_str!("link.js")),
        "/held.js" => (SCRIPT, include_str!("held.js")),
        "/charts.js" => (SCRIPT, include_str!("charts.js")),
        "/clusters.js" => (SCRIPT, include_str!("clusters.js")),
        "/lookup.js" => (SCRIPT, include_str!("lookup.js")),
        _ => return None,
    })
}
