//! The results as a table for people.

use bytesize::ByteSize;

use super::Row;

/// How many columns at the left hold names. The rest hold numbers.
pub const NAME_COLUMNS: usize = 3;

/// The heading, then each row. Support and confidence appear only in a sweep.
pub fn cells(rows: &[Row]) -> Vec<Vec<String>> {
    type Column = (&'static str, fn(&Row) -> String);
    let names: [Column; NAME_COLUMNS] = [
        ("policy", |row| row.policy.clone()),
        ("prefetch", |row| row.prefetch.clone()),
        ("objective", |row| row.objective.clone()),
    ];
    let sweep: [Column; 2] = [
        ("support", |row| row.support.to_string()),
        ("confidence", |row| row.confidence.to_string()),
    ];
    let figures: [Column; 7] = [
        ("cache", |row| ByteSize(row.cache_bytes).to_string()),
        ("hits", |row| percent(row.hit_ratio)),
        ("byte hits", |row| percent(row.byte_hit_ratio)),
        ("traffic", |row| percent(row.traffic_ratio)),
        ("latency", |row| percent(row.latency_ratio)),
        ("prefetches", |row| row.prefetches.to_string()),
        ("precision", |row| {
            if row.prefetches > 0 {
                percent(row.prefetch_precision)
            } else {
                "-".into()
            }
        }),
    ];
    let is_sweep = is_sweep(rows);
    let columns: Vec<Column> = names
        .into_iter()
        .chain(sweep.into_iter().filter(|_| is_sweep))
        .chain(figures)
        .collect();
    let heading = columns.iter().map(|(title, _)| title.to_string()).collect();
    [heading]
        .into_iter()
        .chain(
            rows.iter()
                .map(|row| columns.iter().map(|(_, cell)| cell(row)).collect()),
        )
        .collect()
}

pub fn is_sweep(rows: &[Row]) -> bool {
    rows.windows(2)
        .any(|pair| (pair[0].support, pair[0].confidence) != (pair[1].support, pair[1].confidence))
}

pub fn text(rows: &[Row]) -> String {
    let cells = cells(rows);
    let widths: Vec<usize> = (0..cells[0].len())
        .map(|column| {
            cells
                .iter()
                .map(|line| line[column].len())
                .max()
                .unwrap_or(0)
        })
        .collect();
    let pad = |(column, cell): (usize, &String)| match (column < NAME_COLUMNS, widths[column]) {
        (true, width) => format!("{cell:<width$}"),
        (false, width) => format!("{cell:>width$}"),
    };
    cells
        .iter()
        .map(|line| {
            line.iter()
                .enumerate()
                .map(pad)
                .collect::<Vec<_>>()
                .join("  ")
                + "\n"
        })
        .collect()
}

fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}
