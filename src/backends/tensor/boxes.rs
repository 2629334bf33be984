//! The box filter over all the axes of a window.

use super::line::{Line, pad};
use crate::backends::primitives::{Boxing, Plan};
use crate::helpers::shape::corner;
use crate::options::Window;
use crate::{Border, Result};
use tch::Tensor;

/// A differentiable box filter of `[N, C, H, W]` tensors, to use in place of cumulative sums.
pub type FusedBox = fn(Plan, Boxing, &Tensor) -> Result<Tensor>;

/// Stacking planes saves launches and costs a copy. It does not pay for a few planes of this size.
const LARGE_PLANE: usize = 1 << 19;
const FEW_PLANES: usize = 4;

/// The box filter for one image size, with its per-pixel factors computed once.
pub struct Boxes {
    plan: Plan,
    mean: bool,
    fused: Option<FusedBox>,
    /// Whether running sums can take the images.
    pub is_tame: bool,
    pub lines: Vec<Line>,
    /// The `m` of docs/derivation.md, unless it is constant.
    mass: Option<Tensor>,
}

impl Boxes {
    /// Box means, or sums, for tensors of the size and device of `like`, which has the working kind.
    pub fn new(
        plan: Plan,
        like: &Tensor,
        mean: bool,
        fused: Option<FusedBox>,
        is_tame: bool,
    ) -> Result<Self> {
        let (size, border) = (like.size(), plan.window.border);
        let (mut lines, mut mass) = (Vec::new(), None::<Tensor>);
        for (dim, radius) in plan.window.axes(size.len()) {
            lines.push(Line::new(dim, size[dim as usize], radius, border, !is_tame));
            let factor = match border {
                Border::Shrink if mean => counts(like, dim, radius)?,
                Border::Reflect => counts(like, dim, 1)?.f_sub_scalar(1)?.f_clamp_min(1)?,
                _ => continue,
            };
            mass = Some(mass.map_or(Ok(factor.shallow_clone()), |mass| mass.f_mul(&factor))?);
        }
        Ok(Self { plan, mean, fused, is_tame, lines, mass })
    }

    /// Adds what windows see beyond the edge. A product of extended tensors is itself extended.
    pub fn extend(&self, planes: &Tensor) -> Result<Tensor> {
        if self.fused.is_some() { Ok(planes.shallow_clone()) } else { self.with_margins(planes) }
    }

    fn with_margins(&self, planes: &Tensor) -> Result<Tensor> {
        if self.plan.window.border == Border::Shrink {
            return pad(planes, &self.lines);
        }
        self.lines.iter().try_fold(planes.shallow_clone(), |planes, line| line.mirror(&planes))
    }

    /// [`Self::filter`] for the planes of a variance. A kernel's sums do not know how small an eps they must serve.
    pub fn filter_moments(&self, extended: &Tensor) -> Result<Tensor> {
        if self.fused.is_some() && !self.is_tame {
            return self.filter_in_ops(&self.with_margins(extended)?);
        }
        self.filter(extended)
    }

    /// The box filter of an extended tensor.
    pub fn filter(&self, extended: &Tensor) -> Result<Tensor> {
        self.fused.map_or_else(|| self.filter_in_ops(extended), |fused| self.filter_with(fused, extended))
    }

    fn filter_in_ops(&self, extended: &Tensor) -> Result<Tensor> {
        let (mut sums, mut area) = (extended.shallow_clone(), 1.0);
        for (line, (_, radius)) in self.lines.iter().zip(self.plan.window.axes(extended.dim())) {
            (sums, area) = (line.sums(&sums)?, area * (2.0 * radius as f64 + 1.0));
            if self.mean && line.wraps() {
                // Such a window can be so wide that its area is not a finite f32.
                (sums, area) = (sums.f_div_scalar(area)?, 1.0);
            }
        }
        match self.plan.window.border {
            Border::Shrink => self.over_mass(&sums),
            _ if self.mean => Ok(sums.f_div_scalar(area)?),
            _ => Ok(sums),
        }
    }

    /// A video's box filter is that of each frame, then one along the frames.
    fn filter_with(&self, fused: FusedBox, planes: &Tensor) -> Result<Tensor> {
        let (size, [frames, rows, columns]) = (planes.size(), self.plan.window.radii);
        let run = |radii, planes: &Tensor| {
            let plan = Plan { window: Window { radii, ..self.plan.window }, ..self.plan };
            fused(plan, Boxing { mean: self.mean, adjoint: false }, planes)
        };
        let [_, channels, count, height, width] = size[..] else { return run([0, rows, columns], planes) };
        let each_frame = run([0, rows, columns], &planes.f_flatten(1, 2)?)?;
        Ok(run([0, frames, 0], &each_frame.f_reshape([-1, channels, count, height * width])?)?
            .f_reshape(size)?)
    }

    pub fn apply(&self, planes: &Tensor) -> Result<Tensor> {
        self.filter(&self.extend(planes)?)
    }

    /// The transpose of [`Self::apply`].
    pub fn adjoint(&self, planes: &Tensor) -> Result<Tensor> {
        self.times_mass(&self.apply(&self.over_mass(planes)?)?)
    }

    pub fn over_mass(&self, planes: &Tensor) -> Result<Tensor> {
        Ok(self.mass.as_ref().map_or(Ok(planes.shallow_clone()), |mass| planes.f_div(mass))?)
    }

    pub fn times_mass(&self, planes: &Tensor) -> Result<Tensor> {
        Ok(self.mass.as_ref().map_or(Ok(planes.shallow_clone()), |mass| planes.f_mul(mass))?)
    }

    /// Runs `filter` on every tensor of `groups`, stacked where that pays.
    pub fn grouped<const K: usize>(
        &self,
        groups: [&[Tensor]; K],
        filter: impl Fn(&Tensor) -> Result<Tensor>,
    ) -> Result<[Vec<Tensor>; K]> {
        let planes: Vec<_> = groups.iter().copied().flatten().collect();
        let few = planes.len() <= FEW_PLANES || self.fused.is_some();

        let results = if planes.len() < 2 || (few && planes[0].numel() >= LARGE_PLANE) {
            planes.into_iter().map(filter).collect::<Result<_>>()?
        } else {
            let channels: Vec<_> = planes.iter().map(|plane| plane.size()[1]).collect();
            filter(&Tensor::f_cat(&planes, 1)?)?.f_split_with_sizes(channels, 1)?
        };
        let mut results = results.into_iter();
        Ok(groups.map(|group| results.by_ref().take(group.len()).collect()))
    }
}

/// The length of each cut window along `dim`.
fn counts(like: &Tensor, dim: i64, radius: usize) -> Result<Tensor> {
    let reach = radius.min(like.size()[dim as usize] as usize) as i64 + 1;
    let to_start = corner(like, Some(dim))?.f_ones_like()?.f_cumsum(dim, like.kind())?.f_clamp_max(reach)?;
    Ok(to_start.f_add(&to_start.f_flip([dim])?)?.f_sub_scalar(1)?)
}
