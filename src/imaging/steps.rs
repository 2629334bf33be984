//! Finding the places where a depth map's samples lie on two surfaces, with none in between.

use crate::Result;
use crate::helpers::extremes::{highest, lowest};
use crate::helpers::resize::nearest;
use crate::helpers::shape::extent;
use tch::Tensor;

/// The empty range of depths between two surfaces, around each sample.
pub struct Steps {
    /// Where there is such a range.
    pub found: Tensor,
    /// Whether each sample is on the upper surface.
    pub upper: Tensor,
    /// The ends of the range.
    below: Tensor,
    above: Tensor,
}

impl Steps {
    /// Looks at the samples within `radius` that are no `holes`. The empty range must be at least
    /// `share` of their whole range.
    pub fn find(depth: &Tensor, holes: &Tensor, radius: i64, share: f64) -> Result<Self> {
        let most =
            |skipped: &Tensor, radius| highest(&depth.f_masked_fill(skipped, f64::NEG_INFINITY)?, radius);
        let least = |skipped: &Tensor, radius| lowest(&depth.f_masked_fill(skipped, f64::INFINITY)?, radius);
        // Every sample in a window that holds an edge must see that edge too, so these reach twice as far.
        let (bottom, top) = (least(holes, 2 * radius)?, most(holes, 2 * radius)?);
        let is_upper = depth.f_mul_scalar(2)?.f_gt_tensor(&bottom.f_add(&top)?)?;
        let below = most(&holes.f_logical_or(&is_upper)?, radius)?;
        let above = least(&holes.f_logical_or(&is_upper.f_logical_not()?)?, radius)?;
        let (gap, range) = (above.f_sub(&below)?, most(holes, radius)?.f_sub_(&least(holes, radius)?)?);
        let found = gap.f_gt_tensor(&range.f_mul_scalar(share)?)?.f_logical_and(&gap.f_isfinite()?)?;
        Ok(Self { found, upper: is_upper, below, above })
    }

    /// Whether each of `depth`, which has the samples' size, is nearer to the upper surface.
    pub fn is_upper(&self, depth: &Tensor) -> Result<Tensor> {
        Ok(depth.f_mul_scalar(2)?.f_gt_tensor(&self.below.f_add(&self.above)?)?)
    }

    /// The upper end of the range where `upper` is set, and elsewhere the lower one.
    pub fn end(&self, upper: &Tensor) -> Result<Tensor> {
        Ok(self.above.f_where_self(upper, &self.below)?)
    }

    /// Moves the pixels of `high`, which has any size, out of the empty range to its nearer end.
    pub fn snap(&self, high: &Tensor) -> Result<Tensor> {
        let elsewhere = self.found.f_logical_not()?;
        // Where nothing was found, the range is the single depth 0.
        let enlarge = |end: &Tensor| nearest(&end.f_masked_fill(&elsewhere, 0)?, extent(high));
        let (below, above) = (enlarge(&self.below)?, enlarge(&self.above)?);
        let is_upper = high.f_mul_scalar(2)?.f_gt_tensor(&below.f_add(&above)?)?;
        Ok(high.f_maximum(&above)?.f_where_self(&is_upper, &high.f_minimum(&below)?)?)
    }
}
