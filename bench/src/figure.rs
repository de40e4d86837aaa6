//! Line and bar charts, as SVG.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::Failure;
use crate::table::figures;

/// From the Okabe-Ito palette, which colour-blind readers can tell apart.
pub const COLOURS: [RGBColor; 3] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
];
const FONT: &str = "sans-serif";

pub struct Figure {
    pub file: &'static str,
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub legend: SeriesLabelPosition,
    pub series: Vec<Series>,
}

pub struct Axis {
    title: &'static str,
    pub logarithmic: bool,
}

pub struct Series {
    pub label: String,
    pub colour: RGBColor,
    /// Drawn as a line; anything else is drawn as rings.
    pub counted: bool,
    pub points: Vec<(f64, f64)>,
}

/// Makes the folder before anything is measured for it.
pub fn prepare(folder: Option<&Path>) -> Result<(), Failure> {
    let Some(folder) = folder else { return Ok(()) };
    std::fs::create_dir_all(folder)
        .map_err(|error| Failure::Input(format!("cannot use {folder:?} for the plots: {error}")))
}

impl Axis {
    pub fn new(title: &'static str, logarithmic: bool) -> Self {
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
    pub fn write(&self, folder: &Path) -> Result<(), Failure> {
        save(&folder.join(self.file), self.to_svg())
    }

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

/// One bar for each label, top to bottom, with its value beside it.
pub fn write_bars(
    folder: &Path,
    file: &str,
    title: &str,
    unit: &str,
    bars: &[(String, f64)],
) -> Result<(), Failure> {
    save(&folder.join(file), bars_to_svg(title, unit, bars))
}

fn bars_to_svg(title: &str, unit: &str, bars: &[(String, f64)]) -> Result<String, Box<dyn Error>> {
    let longest = bars.iter().map(|bar| bar.1).fold(0.0, f64::max);
    let mut svg = String::new();
    let area =
        SVGBackend::with_string(&mut svg, (720, 110 + 30 * bars.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, (FONT, 22))
        .margin(16)
        .margin_left(230)
        .x_label_area_size(48)
        .build_cartesian_2d(0.0..longest * 1.15, 0.0..bars.len() as f64)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh()
        .x_desc(unit)
        .x_labels(6)
        .label_style((FONT, 16))
        .max_light_lines(0);
    mesh.x_label_formatter(&|x| x.to_string())
        .bold_line_style(BLACK.mix(0.1))
        .draw()?;
    let text = |anchor| TextStyle::from((FONT, 16)).pos(Pos::new(anchor, VPos::Center));
    for (row, (label, value)) in bars.iter().rev().enumerate() {
        let middle = row as f64 + 0.5;
        chart.draw_series([Rectangle::new(
            [(0.0, middle - 0.35), (*value, middle + 0.35)],
            COLOURS[0].filled(),
        )])?;
        let ((start, y), (end, _)) = (
            chart.backend_coord(&(0.0, middle)),
            chart.backend_coord(&(*value, middle)),
        );
        area.draw_text(label, &text(HPos::Right), (start - 8, y))?;
        area.draw_text(&figures(*value), &text(HPos::Left), (end + 6, y))?;
    }
    area.present()?;
    drop((chart, area));
    Ok(svg)
}

fn save(path: &Path, svg: Result<String, Box<dyn Error>>) -> Result<(), Failure> {
    let written = svg.and_then(|svg| Ok(std::fs::write(path, svg)?));
    written.map_err(|error| Failure::Run(format!("cannot write {path:?}: {error}")))
}
