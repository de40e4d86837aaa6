//! The figures, as SVG. A line is what was counted; rings of its colour are what was published.

use std::path::Path;

use plotters::prelude::SeriesLabelPosition;
use rekey_keytree::Scheme;

use super::batches::{self, Batches};
use super::count::{Costs, HEIGHTS};
use super::published::{LISTED_HEIGHTS, Row, TABLE_3_5, TABLE_4_2};
use super::tables::{JOIN, LEAVE};
use crate::Failure;
use crate::figure::{Axis, COLOURS, Figure, Series};

pub fn draw_all(folder: &Path, costs: &Costs, batches: &Batches) -> Result<(), Failure> {
    let mut oft = by_height(
        "oft-leave.svg",
        "One leave in OFT",
        costs,
        &TABLE_3_5[1..],
        1,
    );
    oft.y.logarithmic = true;
    oft.legend = SeriesLabelPosition::UpperLeft;
    let figures = [
        by_height(
            "lkh-join.svg",
            "One join in LKH (the thesis's Figure 4-3)",
            costs,
            &TABLE_4_2,
            0,
        ),
        by_height(
            "lkh-leave.svg",
            "One leave in LKH (the thesis's Figure 4-4)",
            costs,
            &TABLE_4_2,
            1,
        ),
        oft,
        by_batch_size(batches),
    ];
    figures.iter().try_for_each(|figure| figure.write(folder))
}

/// `column` is 0 for a join and 1 for a leave, as in the thesis's rows.
fn by_height(
    file: &'static str,
    title: &str,
    costs: &Costs,
    rows: &[Row<2>],
    column: usize,
) -> Figure {
    let (_, measure) = [JOIN, LEAVE][column];
    let points = |heights: &[u8], value: &dyn Fn(u8) -> usize| {
        Vec::from_iter(heights.iter().map(|&h| (f64::from(h), value(h) as f64)))
    };
    let mut series = Vec::new();
    for (&(_, scheme, formulas), colour) in rows.iter().zip(COLOURS) {
        series.push(Series {
            label: format!("{scheme}, counted"),
            colour,
            counted: true,
            points: points(&HEIGHTS[1..], &|h| measure(costs.get(scheme, h))),
        });
        series.push(Series {
            label: format!("{scheme}, published: {}", formulas[column].0),
            colour,
            counted: false,
            points: points(&LISTED_HEIGHTS, &|h| formulas[column].1(h.into())),
        });
    }
    Figure {
        file,
        title: title.to_owned(),
        x: Axis::new("Tree height h (2^h members)", false),
        y: Axis::new("Encryptions", false),
        legend: SeriesLabelPosition::LowerRight,
        series,
    }
}

fn by_batch_size(batches: &Batches) -> Figure {
    let series = |label, colour, counted, wraps| {
        let changes = batches::REPLACED.map(|replaced| (2 * replaced) as f64);
        Series {
            label,
            colour,
            counted,
            points: changes.into_iter().zip(wraps).collect(),
        }
    };
    let mut all = Vec::new();
    for (&(scheme, wraps), colour) in batches.iter().zip(COLOURS) {
        all.push(series(format!("{scheme}, counted"), colour, true, wraps));
        if scheme == Scheme::Lkh {
            all.push(series(
                format!("{scheme}, by formula"),
                colour,
                false,
                batches::expected(),
            ));
        }
    }
    Figure {
        file: "batches.svg",
        title: format!(
            "Replacing random members of 2^{} in one epoch",
            batches::HEIGHT
        ),
        x: Axis::new("Changes in the epoch", true),
        y: Axis::new("Multicast wraps per change", false),
        legend: SeriesLabelPosition::UpperRight,
        series: all,
    }
}
