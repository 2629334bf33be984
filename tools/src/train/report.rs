//! What a run writes for people: the metrics, their plot, and a picture.

use super::data::Batch;
use super::{Palette, Sheet};
use crate::atomic;
use crate::atomic::Cause;
use plotters::prelude::*;
use serde::{Deserialize, Serialize};
use std::path::Path;
use tch::Tensor;
use tch_guided_filter::internal::{bicubic, extent};
use tch_guided_filter::{Error, Result};

const PLOT_SIZE: (u32, u32) = (720, 420);
/// The loss axis reaches this factor beyond the curves.
const HEADROOM: f64 = 1.02;
const PREVIEW_ROWS: i64 = 6;
const PANEL_SIDE: u16 = 192;
/// The error that is shown brightest, as a share of the range of the values.
const LARGEST_ERROR: f64 = 0.1;

/// The losses at one validation.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Row {
    pub step: u64,
    pub learning_rate: f64,
    /// The mean since the row before. There is none at step 0.
    pub training: Option<f64>,
    pub validation: f64,
}

pub fn write_metrics(folder: &Path, rows: &[Row]) -> Result<()> {
    let line = |row: &Row| {
        format!(
            "{},{:e},{},{}\n",
            row.step,
            row.learning_rate,
            row.training.map_or(String::new(), |loss| loss.to_string()),
            row.validation
        )
    };
    let csv = "step,learning_rate,training_loss,validation_loss\n".to_owned()
        + &rows.iter().map(line).collect::<String>();
    atomic::write_bytes(&folder.join("metrics.csv"), csv.as_bytes())?;
    let (path, mut svg) = (folder.join("loss.svg"), String::new());
    plot(rows, &mut svg).map_err(|cause| Error::file(&path, format!("cannot draw it: {cause}")))?;
    atomic::write_bytes(&path, svg.as_bytes())
}

/// Both losses against the step.
fn plot(rows: &[Row], svg: &mut String) -> Result<(), Cause> {
    let training: Vec<_> = rows.iter().filter_map(|row| Some((row.step, row.training?))).collect();
    let validation: Vec<_> = rows.iter().map(|row| (row.step, row.validation)).collect();
    let highest = training.iter().chain(&validation).map(|point| point.1).fold(f64::EPSILON, f64::max);
    let lowest = training.iter().chain(&validation).map(|point| point.1).fold(highest, f64::min);
    let last = rows.last().map_or(0, |row| row.step).max(1);

    let area = SVGBackend::with_string(svg, PLOT_SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(24)
        .x_label_area_size(44)
        .y_label_area_size(64)
        .build_cartesian_2d(0..last, lowest / HEADROOM..highest * HEADROOM)?;
    let font = ("sans-serif", 16);
    let mut mesh = chart.configure_mesh();
    mesh.light_line_style(TRANSPARENT)
        .label_style(font)
        .x_desc("Step")
        .y_desc("Loss, in 255ths of the range")
        .draw()?;
    let curves = [("Training", training), ("Validation", validation)];
    for ((name, points), colour) in curves.into_iter().zip(colorous::CATEGORY10) {
        let style = RGBColor(colour.r, colour.g, colour.b).stroke_width(2);
        let curve = chart.draw_series(LineSeries::new(points, style))?;
        curve.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperRight).label_font(font).background_style(WHITE).draw()?;
    Ok(area.present()?)
}

/// A row for each of a few samples: what went in, what came out, the target, and the errors of both.
pub fn write_preview(folder: &Path, batch: &Batch, output: &Tensor) -> Result<()> {
    let (mut sheet, is_depth) = (Sheet::new([PANEL_SIDE; 2]), output.size()[1] == 1);
    for index in 0..output.size()[0].min(PREVIEW_ROWS) {
        let [photo, low, output, target] =
            [&batch.image, &batch.low, output, &batch.target].map(|images| images.f_narrow(0, index, 1));
        let (photo, output, target) = (photo?, output?, target?);
        let input = if is_depth {
            bicubic(&low?.f_narrow(1, 0, 1)?, extent(&output))?
        } else {
            photo.shallow_clone()
        };
        let [least, most] = if is_depth {
            [input.f_min()?.f_double_value(&[])?, input.f_max()?.f_double_value(&[])?]
        } else {
            [0.0, 1.0]
        };
        let show = |image: &Tensor| {
            if is_depth { Palette::Depth.paint(image, least..=most) } else { Ok(image.shallow_clone()) }
        };
        let error = |image: &Tensor| {
            let errors = image.f_sub(&target)?.f_abs()?.f_mean_dim(1, true, None)?;
            Palette::Error.paint(&errors, 0.0..=LARGEST_ERROR * (most - least))
        };
        let panels = [
            ("Photograph", photo),
            ("Input", show(&input)?),
            ("Output", show(&output)?),
            ("Target", show(&target)?),
            ("Input's error", error(&input)?),
            ("Output's error", error(&output)?),
        ];
        sheet.add_row(&panels[usize::from(!is_depth)..])?;
    }
    sheet.to_picture()?.write(folder.join("preview.png"))
}
