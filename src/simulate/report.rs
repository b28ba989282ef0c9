//! The results as one HTML page that needs no other file.

use super::plot::{self, PlotError};
use super::row::Row;
use super::table;
use crate::base::html::escape;

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:980px;margin:2em auto;padding:0 1em;\
    color:#222;background:#fff}h1+p{white-space:pre-line}svg{max-width:100%;height:auto}div{overflow-x:auto}\
    table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}\
    td,th{padding:.2em .6em;text-align:right;border-bottom:1px solid #ddd;white-space:nowrap}\
    :is(td,th):nth-child(-n+3){text-align:left}";

/// `subject` says what was replayed. It holds the names of files, so it is escaped.
pub fn html(subject: &str, rows: &[Row]) -> Result<String, PlotError> {
    let subject = escape(subject);
    let plots = plot::svg(rows)?;
    let table = table_rows(rows);
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>forecache simulation</title>\n\
         <style>{STYLE}</style>\n<h1>forecache simulation</h1>\n<p>{subject}</p>\n{plots}\n\
         <p>The first 70% of the requests train the model and warm the cache, and the last 30% are counted. \
         <code>oracle</code> evicts with knowledge of the future and <code>infinite</code> never evicts. \
         Traffic includes prefetches. Precision is the share of prefetches that were then requested.</p>\n\
         <div><table>\n{table}</table></div>\n</html>\n"
    ))
}

/// The same cells as in a terminal, so that the two never disagree.
fn table_rows(rows: &[Row]) -> String {
    let mut html = String::new();
    for (number, cells) in table::cells(rows).iter().enumerate() {
        let tag = if number == 0 { "th" } else { "td" };
        html += "<tr>";
        for cell in cells {
            html += &format!("<{tag}>{}</{tag}>", escape(cell));
        }
        html += "</tr>\n";
    }
    html
}
