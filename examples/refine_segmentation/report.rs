//! Scores and draws the predictions.

use crate::data::{IGNORED, Pair};
use anyhow::Result;
use tch::{Kind, Tensor};
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::train::Sheet;

/// The mean intersection over union in percent, of the classes that occur, with the counts summed over `pairs`.
pub fn mean_iou(predictions: &[Tensor], pairs: &[Pair], classes: i64) -> f64 {
    let confusions = predictions.iter().zip(pairs).map(|(predicted, Pair { labels, .. })| {
        let entries = (labels * classes + predicted).masked_select(&labels.ne(IGNORED));
        entries.bincount::<Tensor>(None, classes * classes).view([classes, classes])
    });
    let confusion = confusions.sum::<Tensor>().to_kind(Kind::Double);
    let [predicted, actual] = [0, 1].map(|dim| confusion.sum_dim_intlist(dim, false, None));
    let both = confusion.diag(0);
    100.0 * (&both / (predicted + actual - &both)).nanmean(0, false, None).double_value(&[])
}

/// A row for each of the first few photographs.
pub fn draw(pairs: &[Pair], predictions: &[(&str, Vec<Tensor>)]) -> Result<Picture> {
    let size = [2, 3].map(|dim| pairs[0].photo.size()[dim] as u16);
    let mut sheet = Sheet::new(size);
    for (index, Pair { photo, labels }) in pairs.iter().enumerate().take(4) {
        let mut row = vec![("Photograph", photo.shallow_clone())];
        row.extend(predictions.iter().map(|(name, classes)| (*name, paint(&classes[index]))));
        row.push(("Truth (white is ignored)", paint(labels)));
        sheet.add_row(&row)?;
    }
    Ok(sheet.to_picture()?)
}

/// Class 0 is black and ignored pixels are white. Each further class turns the hue by the golden angle.
fn paint(classes: &Tensor) -> Tensor {
    let classes = classes.unsqueeze(1);
    let phases = Tensor::from_slice(&[0f32, 2.1, 4.2]).view([3, 1, 1]);
    let colours = (&classes * 2.4 + phases).cos() * 0.35 + 0.35 + classes.remainder(3) * 0.15;
    colours.masked_fill(&classes.eq(0), 0).masked_fill(&classes.eq(IGNORED), 1)
}
