//! Window sums along one dimension: a cumulative sum and a difference, or local sums for pixels that are not tame.

use crate::{Border, Result, bridge};
use tch::{Device, Tensor};

/// Local sums of up to this side are formed directly, and wider ones from runs.
const WIDEST_DIRECT: i64 = 17;

/// The windows along one dimension. They are summed over an extended line: one value that is never
/// counted, the left border, the pixels, the right border, and what fills the last run.
#[derive(Clone, Copy)]
pub struct Line {
    pub dim: i64,
    border: Border,
    len: i64,
    radius: i64,
    /// How many whole periods of a mirrored line a window holds on each side, beyond `radius`.
    turns: usize,
    /// Whether the sums never subtract, so that a rounding error stays in the windows that hold it.
    is_local: bool,
}

impl Line {
    pub fn new(dim: i64, len: i64, radius: usize, border: Border, is_local: bool) -> Self {
        let period = border.period(len as usize);
        let (turns, radius) = match border {
            Border::Shrink => (0, radius.min(len as usize - 1) as i64),
            _ => (radius / period, (radius % period) as i64),
        };
        Self { dim, border, len, radius, turns, is_local: is_local || bridge::is_portable() }
    }

    fn side(&self) -> i64 {
        2 * self.radius + 1
    }

    /// How many runs of one window's length the pixels take, if they are summed from runs.
    fn runs(&self) -> Option<i64> {
        let has_runs = self.is_local && self.side() > WIDEST_DIRECT && !bridge::is_portable();
        has_runs.then_some((self.len + self.side() - 1) / self.side())
    }

    /// Whether a window is wider than a whole mirrored period.
    pub fn wraps(&self) -> bool {
        self.turns > 0
    }

    /// How many values the extended line has before and after the pixels.
    pub fn margins(&self) -> [i64; 2] {
        [self.radius + 1, self.radius + self.runs().map_or(0, |count| count * self.side() - self.len)]
    }

    /// The extended line of a mirrored border.
    pub fn mirror(&self, planes: &Tensor) -> Result<Tensor> {
        let (Self { dim, len, .. }, [before, after]) = (*self, self.margins());
        let skip = i64::from(self.border == Border::Reflect);
        let flipped = |start, count| planes.f_narrow(dim, start, count)?.f_flip([dim]);
        if before.max(after) + skip <= len {
            return Ok(Tensor::f_cat(
                &[&flipped(skip, before)?, planes, &flipped(len - skip - after, after)?],
                dim,
            )?);
        }
        let period = self.border.period(len as usize) as i64;
        let cycle = Tensor::f_cat(&[planes, &flipped(skip, period - len)?], dim)?;
        let cycles = vec![&cycle; 2 + ((len + after) / period) as usize];
        Ok(Tensor::f_cat(&cycles, dim)?.f_narrow(dim, period - before, before + len + after)?)
    }

    /// The sum of each window of an extended line.
    pub fn sums(&self, extended: &Tensor) -> Result<Tensor> {
        let Self { dim, len, radius, .. } = *self;
        let sums = match self.runs() {
            Some(count) => self.sums_from_runs(extended, count)?,
            None if self.is_local => self.direct_sums(extended)?,
            None => {
                let totals = extended.f_cumsum(dim, extended.kind())?;
                totals.f_narrow(dim, self.side(), len)?.f_sub(&totals.f_narrow(dim, 0, len)?)?
            }
        };
        if !self.wraps() {
            return Ok(sums);
        }
        // A period holds each pixel twice, except that reflection does not repeat the ends.
        let pixels = extended.f_narrow(dim, radius + 1, len)?;
        let mut period = total(&pixels, dim)?;
        if self.border == Border::Symmetric {
            period = period.f_mul_scalar(2)?;
        } else if len > 2 {
            period = period.f_add(&total(&pixels.f_narrow(dim, 1, len - 2)?, dim)?)?;
        }
        Ok(sums.f_add(&period.f_mul_scalar(2.0 * self.turns as f64)?)?)
    }

    /// Van Herk's sums, whose cost does not depend on the radius. Every window is the tail of one run and the head of the next.
    fn sums_from_runs(&self, extended: &Tensor, count: i64) -> Result<Tensor> {
        let (dim, side, kind) = (self.dim, self.side(), extended.kind());
        let (runs, within) = (extended.f_unflatten(dim, [count + 1, side])?, dim + 1);
        let sums = runs.f_narrow(dim, 1, count)?.f_cumsum(within, kind)?;
        let backwards = runs.f_narrow(dim, 0, count)?.f_narrow(within, 1, side - 1)?.f_flip([within])?;
        let tails = backwards.f_cumsum(within, kind)?.f_flip([within])?;
        let _ = sums.f_narrow(within, 0, side - 1)?.f_add_(&tails)?;
        Ok(sums.f_flatten(dim, within)?.f_narrow(dim, 0, self.len)?)
    }

    /// Local sums by pooling, which is one launch, or by doubling, which is faster on the CPU.
    fn direct_sums(&self, extended: &Tensor) -> Result<Tensor> {
        let side = self.side();
        let on_cpu = extended.device() == Device::Cpu && !bridge::is_portable();
        if on_cpu || side > WIDEST_DIRECT || extended.dim() != 4 {
            let add = |first: &[Tensor], second: &[Tensor]| Ok(vec![first[0].f_add(&second[0])?]);
            return Ok(self.fold(std::slice::from_ref(extended), add)?.remove(0));
        }
        let kernel = if self.dim == 2 { [side, 1] } else { [1, side] };
        let counted = extended.f_narrow(self.dim, 1, self.len + side - 1)?;
        Ok(counted.f_avg_pool2d(kernel, [1; 2], [0; 2], false, true, 1)?)
    }

    /// Combines the pixels of each window with `merge`, which must be associative. Blocks of 2, 4, 8, …
    /// pixels are formed in turn, and a window takes one for each bit of its side.
    pub fn fold(
        &self,
        extended: &[Tensor],
        merge: impl Fn(&[Tensor], &[Tensor]) -> Result<Vec<Tensor>>,
    ) -> Result<Vec<Tensor>> {
        let (Self { dim, len, .. }, side) = (*self, self.side());
        let part = |planes: &[Tensor], start, len| -> Result<Vec<_>> {
            planes.iter().map(|plane| Ok(plane.f_narrow(dim, start, len)?)).collect()
        };
        let (mut windows, mut blocks) = (part(extended, 1, len)?, part(extended, 2, len + side - 2)?);
        let (mut width, mut taken) = (1, 0);
        while 2 * width <= side {
            let count = blocks[0].size()[dim as usize] - width;
            blocks = merge(&part(&blocks, 0, count)?, &part(&blocks, width, count)?)?;
            width *= 2;
            if side & width != 0 {
                windows = merge(&windows, &part(&blocks, taken, len)?)?;
                taken += width;
            }
        }
        Ok(windows)
    }
}

/// The sum along `dim`. How `sum` itself rounds depends on the thread count.
fn total(values: &Tensor, dim: i64) -> Result<Tensor> {
    Ok(values.f_cumsum(dim, values.kind())?.f_narrow(dim, values.size()[dim as usize] - 1, 1)?)
}

/// `planes` with the margins of each of `lines` filled with zeros.
pub fn pad(planes: &Tensor, lines: &[Line]) -> Result<Tensor> {
    let margins = |dim| lines.iter().find(|line| line.dim == dim).map_or([0; 2], Line::margins);
    Ok(planes.f_constant_pad_nd((2..planes.dim() as i64).rev().flat_map(margins).collect::<Vec<_>>())?)
}
