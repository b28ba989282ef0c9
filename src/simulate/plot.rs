//! Draws the results as one SVG: four plots against cache size, above their legend.

use bytesize::ByteSize;
use plotters::coord::Shift;
use plotters::coord::combinators::BindKeyPoints;
use plotters::prelude::*;

use super::row::Row;
use super::series::Series;

pub type PlotError = DrawingAreaErrorKind<std::io::Error>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Plot {
    title: &'static str,
    ratio: fn(&Row) -> f64,
}

const PLOTS: [Plot; 4] = [
    Plot {
        title: "Hit ratio",
        ratio: |row| row.hit_ratio,
    },
    Plot {
        title: "Byte hit ratio",
        ratio: |row| row.byte_hit_ratio,
    },
    Plot {
        title: "Latency, against no cache",
        ratio: |row| row.latency_ratio,
    },
    Plot {
        title: "Origin traffic, against no cache",
        ratio: |row| row.traffic_ratio,
    },
];
/// Of the four plots together. This and the next three are in pixels.
const GRID_WIDTH: u32 = 960;
const GRID_HEIGHT: u32 = 640;
const LEGEND_LINE_HEIGHT: u32 = 22;
const LEGEND_COLUMN_WIDTH: i32 = 300;
const LEGEND_COLUMNS: usize = 3;
/// More labels than this would run into each other on the size axis.
const MOST_TICKS: usize = 6;
/// Sizes are spaced by their logarithm, on an axis of whole numbers. This many make one doubling.
const UNITS_PER_DOUBLING: f64 = 1e6;
/// In percentage points, above and below the lines.
const VERTICAL_MARGIN: f64 = 3.0;
const FONT: &str = "sans-serif";

pub fn svg(rows: &[Row]) -> Result<String, PlotError> {
    let series = Series::all(rows);
    let legend_lines = series.len().div_ceil(LEGEND_COLUMNS) as u32;
    let height = GRID_HEIGHT + legend_lines * LEGEND_LINE_HEIGHT + 10;
    let mut svg = String::new();
    // The canvas borrows the text until it is dropped.
    {
        let canvas = SVGBackend::with_string(&mut svg, (GRID_WIDTH, height)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (grid, legend) = canvas.split_vertically(GRID_HEIGHT);
        for (area, plot) in grid.split_evenly((2, 2)).iter().zip(PLOTS) {
            plot.draw(area, &series)?;
        }
        draw_legend(&legend, &series)?;
        canvas.present()?;
    }
    Ok(svg)
}

fn draw_legend(area: &Area, all: &[Series]) -> Result<(), PlotError> {
    for (index, series) in all.iter().enumerate() {
        let x = 50 + (index % LEGEND_COLUMNS) as i32 * LEGEND_COLUMN_WIDTH;
        let y = 12 + (index / LEGEND_COLUMNS) as i32 * LEGEND_LINE_HEIGHT as i32;
        let sample = series.line(vec![(x, y), (x + 30, y)]);
        let label = Text::new(series.name.as_str(), (x + 38, y - 6), (FONT, 16));
        area.draw(&sample)?;
        area.draw(&label)?;
    }
    Ok(())
}

impl Plot {
    fn draw(&self, area: &Area, all: &[Series]) -> Result<(), PlotError> {
        let percent = |row: &Row| (self.ratio)(row) * 100.0;
        let rows = || all.iter().flat_map(|series| &series.rows).copied();
        let Some(size_axis) = SizeAxis::of(rows()) else {
            return Ok(());
        };
        let lowest = rows().map(percent).fold(f64::MAX, f64::min);
        let highest = rows().map(percent).fold(0.0, f64::max);
        let percent_axis = (lowest - VERTICAL_MARGIN).max(0.0)..highest + VERTICAL_MARGIN;

        let mut chart = ChartBuilder::on(area)
            .caption(self.title, (FONT, 19))
            .margin(12)
            .margin_right(24)
            .x_label_area_size(40)
            .y_label_area_size(44)
            .build_cartesian_2d(
                size_axis.range.with_key_points(size_axis.ticks),
                percent_axis,
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .label_style((FONT, 15))
            .x_desc("cache size")
            .x_label_formatter(&|&x| SizeAxis::label(x))
            .y_labels(7)
            .y_label_formatter(&|y| format!("{y:.0}%"))
            .draw()?;

        for series in all {
            let point = |&row: &&Row| (SizeAxis::position(row), percent(row));
            let points = || series.rows.iter().map(point);
            let dot = |centre| Circle::new(centre, 3, series.colour.filled());
            chart.draw_series([series.line(points().collect())])?;
            chart.draw_series(points().map(dot))?;
        }
        Ok(())
    }
}

/// Its ticks stand at sizes that were tried, and not at round numbers.
struct SizeAxis {
    range: std::ops::Range<i64>,
    ticks: Vec<i64>,
}

impl SizeAxis {
    /// `None` without rows.
    fn of<'a>(rows: impl Iterator<Item = &'a Row>) -> Option<Self> {
        let mut positions: Vec<i64> = rows.map(Self::position).collect();
        positions.sort_unstable();
        positions.dedup();
        let smallest = *positions.first()?;
        let largest = *positions.last()?;
        // The constant part gives the axis a width where there is only one size.
        let margin = (largest - smallest) / 20 + 10_000;
        let stride = positions.len().div_ceil(MOST_TICKS);
        Some(Self {
            range: smallest - margin..largest + margin,
            ticks: positions.into_iter().step_by(stride).collect(),
        })
    }

    fn position(row: &Row) -> i64 {
        let doublings = (row.cache_bytes.max(1) as f64).log2();
        (doublings * UNITS_PER_DOUBLING) as i64
    }

    fn label(position: i64) -> String {
        let bytes = (position as f64 / UNITS_PER_DOUBLING).exp2();
        ByteSize(bytes.round() as u64).to_string()
    }
}
