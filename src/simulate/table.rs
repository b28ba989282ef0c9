//! The results as a table for people. Every line has a cell for each column.

use bytesize::ByteSize;

use super::row::{Row, is_sweep};

struct Column {
    title: &'static str,
    cell: fn(&Row) -> String,
}

const fn column(title: &'static str, cell: fn(&Row) -> String) -> Column {
    Column { title, cell }
}

/// These come first and are aligned left, here and by the report's style sheet. The rest hold
/// numbers.
const NAMES: [Column; 3] = [
    column("policy", |row| row.policy.clone()),
    column("prefetch", |row| row.prefetch.clone()),
    column("objective", |row| row.objective.clone()),
];
/// Shown only in a sweep.
const THRESHOLDS: [Column; 2] = [
    column("support", |row| row.support.to_string()),
    column("confidence", |row| row.confidence.to_string()),
];
const FIGURES: [Column; 8] = [
    column("cache", |row| ByteSize(row.cache_bytes).to_string()),
    column("hits", |row| percent(row.hit_ratio)),
    column("byte hits", |row| percent(row.byte_hit_ratio)),
    column("traffic", |row| percent(row.traffic_ratio)),
    column("latency", |row| percent(row.latency_ratio)),
    column("prefetches", |row| row.prefetches.to_string()),
    column("precision", precision),
    column("waste", |row| percent(row.waste_ratio)),
];

/// For a terminal.
pub fn text(rows: &[Row]) -> String {
    let lines = cells(rows);
    // All cells are ASCII, so bytes count as columns.
    let mut widths = vec![0; lines[0].len()];
    for line in &lines {
        debug_assert_eq!(line.len(), widths.len());
        for (width, cell) in widths.iter_mut().zip(line) {
            *width = cell.len().max(*width);
        }
    }
    lines.iter().map(|line| align(line, &widths)).collect()
}

/// The heading, then a line for each row.
pub(super) fn cells(rows: &[Row]) -> Vec<Vec<String>> {
    let mut columns = Vec::from(NAMES);
    if is_sweep(rows) {
        columns.extend(THRESHOLDS);
    }
    columns.extend(FIGURES);

    let heading = columns.iter().map(|column| column.title.to_owned());
    let mut lines = vec![heading.collect()];
    for row in rows {
        lines.push(columns.iter().map(|column| (column.cell)(row)).collect());
    }
    lines
}

fn align(line: &[String], widths: &[usize]) -> String {
    let mut padded = Vec::new();
    for (index, (cell, &width)) in line.iter().zip(widths).enumerate() {
        padded.push(if index < NAMES.len() {
            format!("{cell:<width$}")
        } else {
            format!("{cell:>width$}")
        });
    }
    padded.join("  ") + "\n"
}

/// Without prefetches, 0% would read as if all had been wrong.
fn precision(row: &Row) -> String {
    if row.prefetches == 0 {
        return "-".to_owned();
    }
    percent(row.prefetch_precision)
}

fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}
