//! The path that both kinds of [`GuidedUpsampler`](crate::GuidedUpsampler) take: a guide, a fit, and its application.

use super::bounds::Bounds;
use super::check;
use super::coefficients::Coefficients;
use super::grid::{UpsampleOptions, sample};
use super::learned::eps_from_log;
use super::windows;
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::convolution::{Conv, channels_last};
use crate::helpers::finite::clean;
use crate::helpers::resize::area;
use crate::helpers::shape::{corner, extent, join};
use crate::helpers::storage::Storage;
use crate::ops::depending_on;
use crate::{Alignment, Backend, Error, Result};
use kernels::{EnlargeTask, Grid};
use tch::{Kind, Tensor};

/// An upsampler's weights.
#[derive(Debug)]
pub struct Upsampling {
    /// The guide's network, with a ReLU between each two.
    pub guide: Vec<Conv>,
    pub log_eps: Tensor,
    pub gain: Tensor,
    pub smoothing: Tensor,
    /// The channels of the coarse map. The pretrained kind takes any number.
    pub channels: Option<i64>,
    pub backend: Backend,
}

/// What all channels of a call share.
pub struct Guide {
    pixels: Tensor,
    /// Its mean over each cell.
    low: Tensor,
    /// Where the image was not finite.
    bad: Tensor,
    /// `None` if the guide has the image's own pixels.
    grid: Option<Grid>,
}

impl Upsampling {
    pub fn check(&self, image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<()> {
        let Some(channels) = self.channels else { return check_any(image, coarse, options) };
        check::channels("coarse", coarse, &[channels])?;
        check::companion("image", image, coarse)?;
        check::channels("image", image, &[self.guide[0].weight.size()[1]])?;
        options.check(image.size()[1])
    }

    pub fn parameters(&self) -> impl Iterator<Item = &Tensor> {
        self.guide.iter().flat_map(Conv::parameters).chain([&self.log_eps, &self.gain, &self.smoothing])
    }

    /// The arguments have been checked.
    pub fn forward(&self, image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<Tensor> {
        if coarse.numel() > 0 {
            return self.apply(&self.guide(image, coarse, options)?, coarse);
        }
        // A rank of a distributed run waits for every parameter's gradient, even of an empty batch.
        let others = self.parameters().chain([image]);
        let [rows, columns] =
            options.grid(image, coarse, false).output_in_cells.map(|samples| samples.count as i64);
        let output = coarse.f_narrow(2, 0, 1)?.f_narrow(3, 0, 1)?.f_expand([-1, -1, rows, columns], false)?;
        Storage::of(coarse).hold(&depending_on(&output, others)?)
    }

    /// The standardised image plus the network's output, limited in length. The limit keeps a
    /// highlight from being extrapolated far beyond the cells that were fitted.
    pub fn guide(&self, image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<Guide> {
        let is_pretrained = self.channels.is_none();
        let grid = (is_pretrained || options.is_placed()).then(|| options.grid(image, coarse, is_pretrained));
        let on_grid = |image: Tensor| {
            grid.as_ref().map_or(Ok(image.shallow_clone()), |grid| sample(&image, grid.guide_in_image))
        };
        // A NaN would reach every parameter's gradient, so it is taken out here.
        let (image, bad) = clean(&image.cast(at_least_single(coarse.kind()))?)?;
        let bad = if is_pretrained { bad } else { on_grid(bad.cast(Kind::Float)?)? };

        let first = &self.guide[0].weight;
        let standard =
            on_grid(standardised(&image, options)?)?.f_expand([-1, first.size()[1], -1, -1], false)?;
        let mut learned = channels_last(&standard.cast(first.kind())?)?;
        for (index, conv) in self.guide.iter().enumerate() {
            learned = conv.forward(&if index > 0 { learned.f_relu()? } else { learned })?;
        }
        let padding = [0, 0, 0, 0, 0, learned.size()[1] - standard.size()[1]];
        let guide = standard
            .f_mul_scalar(EnlargeTask::CONTRAST)?
            .f_constant_pad_nd(padding)?
            .f_add(&learned.cast(image.kind())?)?;
        let length = guide.f_square()?.f_sum_dim_intlist(1, true, None)?;
        let pixels = guide.f_mul(&length.f_add_scalar(EnlargeTask::SOFT_LIMIT)?.f_rsqrt()?)?;
        let cell = [0, 1].map(|axis| extent(&pixels)[axis] / extent(coarse)[axis]);
        let low = if is_pretrained {
            pixels.f_avg_pool2d(cell, cell, [0; 2], false, true, None)?
        } else {
            area(&pixels, extent(coarse))?
        };
        Ok(Guide { low, pixels, bad, grid })
    }

    pub fn apply(&self, Guide { pixels, low, bad, grid }: &Guide, coarse: &Tensor) -> Result<Tensor> {
        let p = coarse.cast(low.kind())?;
        let apply = |fit: Coefficients, like| fit.apply(pixels, Alignment::HalfPixel, self.backend, like);
        if let (None, Some(grid)) = (self.channels, grid) {
            let bounds = Bounds::new(&p)?;
            return Storage::of(coarse)
                .hold(&bounds.finish(&apply(self.fit(low, &bounds.filled)?, low)?, grid)?);
        }
        let (p, bad_cells) = clean(&p)?;
        let Coefficients { a, b } = self.fit(low, &p)?;
        let fit = Coefficients { a, b: b.f_masked_fill(&spoiled(bad, &bad_cells)?, f64::NAN)? };
        let Some(grid) = grid else { return apply(fit, coarse) };
        Storage::of(coarse).hold(&sample(&apply(fit, low)?, grid.output_in_guide)?)
    }

    /// A line for each cell, through its value.
    fn fit(&self, low: &Tensor, p: &Tensor) -> Result<Coefficients> {
        let fit = match self.channels {
            None => windows::fit(low, p, &self.log_eps)?,
            Some(_) => Coefficients::fit(low, p, &eps_from_log(&self.log_eps)?, true, self.backend)?,
        };
        let [gain, smoothing] =
            [&self.gain, &self.smoothing].map(|vector| vector.cast(p.kind())?.f_view([-1, 1, 1]));
        let (gain, explained) = (gain?, fit.slope_times(low)?);
        let value = p.f_addcmul(&smoothing?, &explained.f_add(&fit.b)?.f_sub(p)?)?;
        Ok(Coefficients { a: fit.a.f_mul(&gain.f_unsqueeze(1)?)?, b: value.f_sub(&explained.f_mul(&gain)?)? })
    }
}

fn standardised(image: &Tensor, options: &UpsampleOptions) -> Result<Tensor> {
    if let Some(statistics) = options.statistics {
        let one = corner(image, None)?;
        let [mean, deviation] = statistics.map(|values| {
            join(values.iter().map(|&value| one.f_full_like(value)).collect::<Result<_, _>>()?)
        });
        return Ok(image.f_sub(&mean?)?.f_div(&deviation?)?);
    }
    let mean = |map: &Tensor| map.f_mean_dim(3, true, None)?.f_mean_dim(2, true, None);
    let centred = image.f_sub(&mean(image)?)?;
    Ok(centred.f_mul(&mean(&centred.f_square()?)?.f_add_scalar(EnlargeTask::LEAST_VARIANCE)?.f_rsqrt()?)?)
}

/// The cells whose averaged fit has seen a bad cell, or a cell with a bad pixel.
fn spoiled(bad_pixels: &Tensor, bad_cells: &Tensor) -> Result<Tensor> {
    let share =
        area(&bad_pixels.cast(tch::Kind::Float)?, extent(bad_cells))?.f_sum_dim_intlist(1, true, None)?;
    Ok(share
        .f_add(&bad_cells.cast(tch::Kind::Float)?)?
        .f_max_pool2d([5; 2], [1; 2], [2; 2], [1; 2], false)?
        .f_gt(0)?)
}

/// The checks of the pretrained kind, which takes an image of bytes, and any number of channels.
pub fn check_any(image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<()> {
    check::float("coarse", coarse)?;
    if !image.defined() || image.f_kind()? != Kind::Uint8 {
        check::float("image", image)?;
    }
    check::same_device("image", image, coarse)?;
    let (&[batch, colours, rows, columns], size) = (&image.size()[..], coarse.size()) else {
        return Err(Error::Rank { name: "image", shape: image.size() });
    };
    let [samples, _, height, width] = size[..] else {
        let needed = "shape [N, C, h, w]; for a ViT's tokens [N, h·w, C], drop the class token, and use `transpose(1, 2)` and then `unflatten(2, [h, w])`";
        return Err(Error::shape("coarse", coarse, needed));
    };
    if height.min(width) == 0 {
        return Err(Error::shape("coarse", coarse, "at least one row and column"));
    }
    let needed = if rows < height && columns < width && !options.is_sized() {
        &format!(
            "at least the height or the width of coarse, {size:?}; the image comes first, so swap the two"
        )
    } else if colours != 1 && colours != 3 {
        "1 or 3 channels, as [N, 3, H, W]; drop any alpha, or `permute` channels that are last"
    } else if rows.min(columns) == 0 || (batch != 1 && batch != samples) {
        &format!("at least one row and column, and batch size 1 or that of coarse, {size:?}")
    } else {
        return options.check(colours);
    };
    Err(Error::shape("image", image, needed))
}
