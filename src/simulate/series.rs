//! Joins the rows that differ only in cache size into the lines of a plot, and gives each a name
//! and a style.

use indexmap::IndexMap;
use plotters::element::DashedPathElement;
use plotters::style::{Color, RGBColor};

use super::row::{Row, is_sweep};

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
/// The bounds are grey, so that they stand back from the policies.
const GREY: RGBColor = RGBColor(120, 120, 120);
/// One for each time round the colours. The first dash is longer than any line, which makes it
/// solid.
const DASHES: [Dashes; 3] = [
    Dashes::new(10_000, 1),
    Dashes::new(12, 4),
    Dashes::new(4, 3),
];
const ORACLE_DASHES: Dashes = Dashes::new(8, 5);
const INFINITE_DASHES: Dashes = Dashes::new(2, 4);

/// In pixels.
#[derive(Clone, Copy)]
struct Dashes {
    length: u32,
    gap: u32,
}

impl Dashes {
    const fn new(length: u32, gap: u32) -> Self {
        Self { length, gap }
    }
}

pub struct Series<'a> {
    pub name: String,
    /// In order of cache size.
    pub rows: Vec<&'a Row>,
    pub colour: RGBColor,
    dashes: Dashes,
}

impl<'a> Series<'a> {
    /// In the order of their first rows.
    pub fn all(rows: &'a [Row]) -> Vec<Self> {
        let mut all = Vec::new();
        let mut coloured = 0;
        for (name, mut rows) in group_by_name(rows) {
            rows.sort_by_key(|row| row.cache_bytes);
            let mut colour = GREY;
            let dashes = match name.as_str() {
                "oracle" => ORACLE_DASHES,
                "infinite" => INFINITE_DASHES,
                _ => {
                    let round = coloured / COLOURS.len();
                    colour = COLOURS[coloured % COLOURS.len()];
                    coloured += 1;
                    DASHES[round % DASHES.len()]
                }
            };
            all.push(Self {
                name,
                rows,
                colour,
                dashes,
            });
        }
        all
    }

    /// A line in this series' style, for a plot or for the legend.
    pub fn line<P: Clone>(&self, points: Vec<P>) -> DashedPathElement<std::vec::IntoIter<P>, u32> {
        let Dashes { length, gap } = self.dashes;
        DashedPathElement::new(points, length, gap, self.colour.stroke_width(2))
    }
}

/// A name leaves out the settings that all rows share, to keep the legend short.
fn group_by_name(rows: &[Row]) -> IndexMap<String, Vec<&Row>> {
    let thresholds_vary = is_sweep(rows);
    let objectives_vary = rows.iter().any(|row| row.objective != rows[0].objective);
    let mut groups: IndexMap<String, Vec<&Row>> = IndexMap::new();
    for row in rows {
        let mut name = row.policy.clone();
        if row.prefetch != "none" {
            name += &format!(" + {}", row.prefetch);
        }
        if objectives_vary {
            name += &format!(", {}", row.objective);
        }
        if thresholds_vary {
            name += &format!(" ({}, {})", row.support, row.confidence);
        }
        groups.entry(name).or_default().push(row);
    }
    groups
}
