//! The tensors that a command computes on, and how those of several files form a batch.

use crate::content::Content;
use crate::sources::Source;
use anyhow::{Context, Result};
use tch::{Device, Tensor};
use tch_guided_filter::imaging::Tuning;

/// Those of one job, or of a batch. Each is `[N or 1, C, H, W]`.
pub struct Inputs {
    pub image: Tensor,
    pub guide: Option<Tensor>,
    /// How much each pixel of the image, or of the hints, counts.
    pub weights: Option<Tensor>,
    /// The image's alpha, for a command that enlarges it or weighs by it.
    pub alpha: Option<Tensor>,
    pub content: Content,
    /// Whether NaN in the image or the guide stands for nodata.
    pub has_holes: bool,
}

impl Inputs {
    pub fn new(image: Tensor, guide: Option<Tensor>) -> Self {
        Self { image, guide, weights: None, alpha: None, content: Content::Image, has_holes: false }
    }

    /// Those of a command that takes nodata and alpha for weights. `image` is made from the first source.
    pub fn weighted(image: Tensor, sources: &[Source]) -> Result<Self> {
        let has_holes = sources.iter().any(|source| source.missing.is_some());
        let guide = |source: &Source| source.hollow(&source.picture.without_hidden()?.pixels);
        let alpha = sources[0].picture.opacity()?;
        Ok(Self { has_holes, alpha, ..Self::new(image, sources.get(1).map(guide).transpose()?) })
    }

    /// The image and the tuning for such a command.
    pub fn tuned(&self, tuning: Tuning) -> Result<(Tensor, Tuning)> {
        let image = self
            .alpha
            .as_ref()
            .map_or(Ok(self.image.shallow_clone()), |alpha| Tensor::f_cat(&[&self.image, alpha], 1));
        Ok((image?, tuning.with_holes(self.has_holes).with_alpha(self.alpha.is_some())))
    }

    pub fn guide(&self) -> Result<&Tensor> {
        self.guide.as_ref().context("the command needs a guide")
    }

    pub fn count(&self) -> i64 {
        self.image.size()[0]
    }

    /// The pixels of the largest tensor, which the work follows. Every four channels of logits count as an image.
    pub fn pixels(&self) -> i64 {
        let area = |tensor: &Tensor| tensor.size()[2..].iter().product::<i64>();
        let images = if self.content == Content::Logits { (self.image.size()[1] + 3) / 4 } else { 1 };
        images * self.count() * self.slots().into_iter().flatten().map(area).max().unwrap_or(0)
    }

    /// Whether the two can be in one batch.
    pub fn is_like(&self, other: &Self) -> bool {
        let shapes =
            |inputs: &Self| inputs.slots().map(|slot| slot.map(|tensor| tensor.size()[1..].to_vec()));
        (self.content, self.has_holes) == (other.content, other.has_holes) && shapes(self) == shapes(other)
    }

    /// One batch on `device`, from `parts` that are alike. A guide that they share stays one image.
    pub fn join(parts: &[&Self], device: Device) -> Result<Self> {
        let slot = |index: usize| -> Result<Option<Tensor>> {
            let tensors: Vec<_> = parts.iter().filter_map(|part| part.slots()[index]).collect();
            let Some(first) = tensors.first() else { return Ok(None) };
            let shared =
                index > 0 && first.size()[0] == 1 && tensors.iter().all(|each| each.is_set_to(first));
            if shared || parts.len() == 1 {
                return Ok(Some(first.f_to_device(device)?));
            }
            let whole = tensors
                .iter()
                .zip(parts)
                .map(|(each, part)| each.f_expand([part.count(), -1, -1, -1], false));
            Ok(Some(Tensor::f_cat(&whole.collect::<Result<Vec<_>, _>>()?, 0)?.f_to_device(device)?))
        };
        Ok(Self {
            image: slot(0)?.context("a batch is empty")?,
            guide: slot(1)?,
            weights: slot(2)?,
            alpha: slot(3)?,
            ..*parts[0]
        })
    }

    fn slots(&self) -> [Option<&Tensor>; 4] {
        [Some(&self.image), self.guide.as_ref(), self.weights.as_ref(), self.alpha.as_ref()]
    }
}
