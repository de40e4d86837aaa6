//! The page's charts, as inline SVG. No text of the user's gets into them.

use std::error::Error;

use plotters::prelude::*;

use crate::figures::{rounded, scaled};
use crate::latency::Latency;
use crate::session::Sample;

const SIZE: (u32, u32) = (520, 260);
const LINE: RGBColor = RGBColor(31, 98, 176);
const GRID: RGBColor = RGBColor(226, 230, 235);
const MAX_POINTS: usize = 500;

pub type Drawn = Result<String, Box<dyn Error>>;

/// How fast a total grew, between each sample and the next.
pub fn throughput(timeline: &[Sample], total: fn(&Sample) -> u64) -> Drawn {
    let samples: Vec<_> = timeline
        .iter()
        .step_by(timeline.len().div_ceil(MAX_POINTS))
        .collect();
    let steps = samples.windows(2).flat_map(|pair| {
        let (from, to) = (pair[0], pair[1]);
        let rate = total(to).saturating_sub(total(from)) as f64 / (to.seconds - from.seconds);
        [(from.seconds, rate), (to.seconds, rate)]
    });
    draw(&steps.collect::<Vec<_>>(), "seconds", 8, &|seconds| {
        rounded(*seconds)
    })
}

/// Milliseconds against the percentile, which gains a nine with each step along the axis.
pub fn latency(latency: &Latency) -> Drawn {
    let quantile = |nines: f64| 1.0 - 10f64.powf(-nines);
    let nines = (0..=200).map(|step| f64::from(step) / 50.0);
    let points: Vec<_> = nines
        .map(|nines| (nines, latency.milliseconds_at(quantile(nines))))
        .collect();
    draw(&points, "percentile", 5, &|nines| {
        ((quantile(*nines) * 1e4).round() / 100.0).to_string()
    })
}

fn draw(
    points: &[(f64, f64)],
    x_name: &str,
    x_labels: usize,
    x_label: &dyn Fn(&f64) -> String,
) -> Drawn {
    let (right, top) = points.iter().fold((1e-3, 1.0), |(right, top), &(x, y)| {
        (x.max(right), y.max(top))
    });
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(8)
            .margin_right(20)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..right, 0.0..top * 1.08)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(("sans-serif", 15))
            .x_desc(x_name)
            .x_labels(x_labels)
            .x_label_formatter(x_label)
            .y_labels(6)
            .y_label_formatter(&|value| scaled(*value))
            .draw()?;
        chart.draw_series(
            AreaSeries::new(points.iter().copied(), 0.0, LINE.mix(0.12))
                .border_style(LINE.stroke_width(2)),
        )?;
        area.present()?;
    }
    Ok(svg)
}
