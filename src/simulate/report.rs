//! The results as one HTML page that needs no other file.

use bytesize::ByteSize;
use indexmap::IndexMap;
use plotters::coord::combinators::BindKeyPoints;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::{Row, table};
use crate::base::html::escape;

type Figure = fn(&Row) -> f64;
pub type PlotError = DrawingAreaErrorKind<std::io::Error>;

const PLOTS: [(&str, Figure); 4] = [
    ("Hit ratio", |row| row.hit_ratio),
    ("Byte hit ratio", |row| row.byte_hit_ratio),
    ("Latency, against no cache", |row| row.latency_ratio),
    ("Origin traffic, against no cache", |row| row.traffic_ratio),
];
const PLOT_SIZE: (u32, u32) = (480, 320);
const LEGEND_LINE: u32 = 22;
const LEGEND_COLUMNS: usize = 3;
/// Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:980px;margin:2em auto;padding:0 1em;\
    color:#222;background:#fff}svg{max-width:100%;height:auto}div{overflow-x:auto}\
    table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}\
    td,th{padding:.2em .6em;text-align:right;border-bottom:1px solid #ddd;white-space:nowrap}\
    :is(td,th):nth-child(-n+3){text-align:left}";

/// `subject` says what was replayed.
pub fn html(subject: &str, rows: &[Row]) -> Result<String, PlotError> {
    let line = |(number, cells): (usize, &Vec<String>)| {
        let tag = if number == 0 { "th" } else { "td" };
        let cells: String = cells
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))
            .collect();
        format!("<tr>{cells}</tr>\n")
    };
    let table: String = table::cells(rows).iter().enumerate().map(line).collect();
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>forecache simulation</title>\n\
         <style>{STYLE}</style>\n<h1>forecache simulation</h1>\n<p>{}</p>\n{}\n\
         <p>The first 70% of the requests train the model and warm the cache, and the last 30% are counted. \
         <code>oracle</code> evicts with knowledge of the future and <code>infinite</code> never evicts. \
         Traffic includes prefetches. Precision is the share of prefetches that were then requested.</p>\n\
         <div><table>\n{table}</table></div>\n</html>\n",
        escape(subject),
        plots(rows)?
    ))
}

/// One SVG: the four plots above their legend.
fn plots(rows: &[Row]) -> Result<String, PlotError> {
    let series = series(rows);
    let legend_height = series.len().div_ceil(LEGEND_COLUMNS) as u32 * LEGEND_LINE + 10;
    let mut svg = String::new();
    {
        let size = (2 * PLOT_SIZE.0, 2 * PLOT_SIZE.1 + legend_height);
        let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (grid, legend) = canvas.split_vertically(2 * PLOT_SIZE.1);
        for (area, (title, figure)) in grid.split_evenly((2, 2)).iter().zip(PLOTS) {
            plot(area, title, figure, &series)?;
        }
        for (index, line) in series.iter().enumerate() {
            let x = 50 + (index % LEGEND_COLUMNS) as i32 * 300;
            let y = 12 + (index / LEGEND_COLUMNS) as i32 * LEGEND_LINE as i32;
            legend.draw(&line.through(vec![(x, y), (x + 30, y)]))?;
            legend.draw(&Text::new(
                line.name.as_str(),
                (x + 38, y - 6),
                ("sans-serif", 16),
            ))?;
        }
        canvas.present()?;
    }
    Ok(svg)
}

struct Series<'a> {
    name: String,
    /// In order of cache size.
    rows: Vec<&'a Row>,
    colour: RGBColor,
    /// The length of a dash and of a gap, in pixels.
    dashes: (u32, u32),
}

impl Series<'_> {
    fn through<P: Clone>(&self, points: Vec<P>) -> DashedPathElement<std::vec::IntoIter<P>, u32> {
        DashedPathElement::new(
            points,
            self.dashes.0,
            self.dashes.1,
            self.colour.stroke_width(2),
        )
    }
}

fn series(rows: &[Row]) -> Vec<Series<'_>> {
    let is_sweep = table::is_sweep(rows);
    let has_objectives = rows.iter().any(|row| row.objective != rows[0].objective);
    let mut by_name: IndexMap<String, Vec<&Row>> = IndexMap::new();
    for row in rows {
        let details = [
            (row.prefetch != "none").then(|| format!(" + {}", row.prefetch)),
            has_objectives.then(|| format!(", {}", row.objective)),
            is_sweep.then(|| format!(" ({}, {})", row.support, row.confidence)),
        ];
        let name = details
            .into_iter()
            .flatten()
            .fold(row.policy.clone(), |name, detail| name + &detail);
        by_name.entry(name).or_default().push(row);
    }
    let mut coloured = 0;
    let style = |(name, mut rows): (String, Vec<_>)| {
        rows.sort_by_key(|row: &&Row| row.cache_bytes);
        let (colour, dashes) = match name.as_str() {
            "oracle" => (RGBColor(120, 120, 120), (8, 5)),
            "infinite" => (RGBColor(120, 120, 120), (2, 4)),
            _ => {
                coloured += 1;
                let dashes = [(10_000, 1), (12, 4), (4, 3)][(coloured - 1) / COLOURS.len() % 3];
                (COLOURS[(coloured - 1) % COLOURS.len()], dashes)
            }
        };
        Series {
            name,
            rows,
            colour,
            dashes,
        }
    };
    by_name.into_iter().map(style).collect()
}

fn plot(
    area: &DrawingArea<SVGBackend, plotters::coord::Shift>,
    title: &str,
    figure: Figure,
    series: &[Series],
) -> Result<(), PlotError> {
    // Sizes are spaced by their logarithm.
    let point = |row: &&Row| {
        (
            ((row.cache_bytes.max(1) as f64).log2() * 1e6) as i64,
            figure(row) * 100.0,
        )
    };
    let points = || series.iter().flat_map(|line| line.rows.iter().map(point));
    let mut sizes: Vec<i64> = points().map(|(x, _)| x).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let (Some(&smallest), Some(&largest)) = (sizes.first(), sizes.last()) else {
        return Ok(());
    };
    let (low, high) = points().fold((f64::MAX, 0.0), |(low, high), (_, y)| {
        (y.min(low), y.max(high))
    });
    let margin = (largest - smallest) / 20 + 10_000;
    let ticks = sizes
        .iter()
        .copied()
        .step_by(sizes.len().div_ceil(6))
        .collect();

    let mut chart = ChartBuilder::on(area)
        .caption(title, ("sans-serif", 19))
        .margin(12)
        .margin_right(24)
        .x_label_area_size(40)
        .y_label_area_size(44)
        .build_cartesian_2d(
            (smallest - margin..largest + margin).with_key_points(ticks),
            (low - 3.0).max(0.0)..high + 3.0,
        )?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(228, 228, 228))
        .label_style(("sans-serif", 15))
        .x_desc("cache size")
        .x_label_formatter(&|x| ByteSize((*x as f64 / 1e6).exp2().round() as u64).to_string())
        .y_labels(7)
        .y_label_formatter(&|y| format!("{y:.0}%"))
        .draw()?;
    for line in series {
        chart.draw_series([line.through(line.rows.iter().map(point).collect())])?;
        chart.draw_series(
            line.rows
                .iter()
                .map(|row| Circle::new(point(row), 3, line.colour.filled())),
        )?;
    }
    Ok(())
}
