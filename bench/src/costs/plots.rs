//! The figures, as SVG. A line is what was counted; rings of its colour are what was published.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use rekey_keytree::Scheme;

use super::batches::{self, Batches};
use super::count::{Costs, HEIGHTS};
use super::published::{LISTED_HEIGHTS, Row, TABLE_3_5, TABLE_4_2};
use super::tables::{JOIN, LEAVE};
use crate::Failure;

/// From the Okabe-Ito palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 3] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
];
const FONT: &str = "sans-serif";

struct Figure {
    file: &'static str,
    title: String,
    x: Axis,
    y: Axis,
    legend: SeriesLabelPosition,
    series: Vec<Series>,
}

struct Axis {
    title: &'static str,
    logarithmic: bool,
}

struct Series {
    label: String,
    colour: RGBColor,
    counted: bool,
    points: Vec<(f64, f64)>,
}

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
    for figure in figures {
        let path = folder.join(figure.file);
        let written = figure
            .to_svg()
            .and_then(|svg| Ok(std::fs::write(&path, svg)?));
        written.map_err(|error| Failure::Run(format!("cannot write {path:?}: {error}")))?;
    }
    Ok(())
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

impl Axis {
    fn new(title: &'static str, logarithmic: bool) -> Self {
        Self { title, logarithmic }
    }

    fn position(&self, value: f64) -> f64 {
        if self.logarithmic {
            value.log2()
        } else {
            value
        }
    }

    fn label(&self, position: f64) -> String {
        format!(
            "{:.0}",
            if self.logarithmic {
                position.exp2()
            } else {
                position
            }
        )
    }

    fn caption(&self) -> String {
        format!(
            "{}{}",
            self.title,
            if self.logarithmic { " (log scale)" } else { "" }
        )
    }
}

impl Figure {
    fn positions(&self, series: &Series) -> Vec<(f64, f64)> {
        let points = series.points.iter();
        points
            .map(|&(x, y)| (self.x.position(x), self.y.position(y)))
            .collect()
    }

    fn to_svg(&self) -> Result<String, Box<dyn Error>> {
        let (mut left, mut right, mut low, mut top) = (f64::MAX, 0f64, f64::MAX, 0f64);
        for (x, y) in self.series.iter().flat_map(|series| self.positions(series)) {
            (left, right, low, top) = (left.min(x), right.max(x), low.min(y), top.max(y));
        }
        // A legend at the upper left has no empty corner to sit in, so it gets a band of its own.
        let headroom = match self.legend {
            SeriesLabelPosition::UpperLeft => 1.5,
            _ => 1.08,
        };
        let bottom = if self.y.logarithmic { low.floor() } else { 0.0 };
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (720, 460)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, (FONT, 22))
            .margin(16)
            .x_label_area_size(48)
            .y_label_area_size(60)
            .build_cartesian_2d(left - 0.4..right + 0.4, bottom..top * headroom)?;
        chart
            .configure_mesh()
            .x_desc(self.x.caption())
            .y_desc(self.y.caption())
            .x_label_formatter(&|&x| self.x.label(x))
            .y_label_formatter(&|&y| self.y.label(y))
            .label_style((FONT, 16))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for series in &self.series {
            let (points, style) = (self.positions(series), series.colour.stroke_width(2));
            if series.counted {
                let line = chart.draw_series(LineSeries::new(points, style))?;
                line.label(&series.label)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
            } else {
                let rings = points.into_iter().map(|point| Circle::new(point, 5, style));
                chart
                    .draw_series(rings)?
                    .label(&series.label)
                    .legend(move |(x, y)| Circle::new((x + 10, y), 5, style));
            }
        }
        chart
            .configure_series_labels()
            .position(self.legend.clone())
            .label_font((FONT, 16))
            .background_style(WHITE)
            .border_style(BLACK.mix(0.3))
            .draw()?;
        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}
