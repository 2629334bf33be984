//! Window sums along one dimension, from a cumulative sum and a difference.

use crate::{Border, Result, bridge};
use tch::Tensor;

/// A sum that restarts does so after at least this many values, and this many windows.
const RUN: i64 = 64;
const RUN_WINDOWS: i64 = 8;

/// In a portable trace, windows of up to this side are pooled. Wider ones are summed by doubling.
const WIDEST_POOL: i64 = 17;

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
    /// The count and the length of the runs, if the sum restarts.
    runs: Option<[i64; 2]>,
}

impl Line {
    /// In f32 a long cumulative sum drowns the local variance, which `restart` prevents.
    pub fn new(dim: i64, len: i64, radius: usize, border: Border, restart: bool) -> Self {
        let period = border.period(len as usize);
        let (turns, radius) = match border {
            Border::Shrink => (0, radius.min(len as usize - 1) as i64),
            _ => (radius / period, (radius % period) as i64),
        };
        let count = (len / RUN.max(RUN_WINDOWS * (2 * radius + 1))).max(1);
        let restart = restart && !bridge::is_portable();
        Self { dim, border, len, radius, turns, runs: restart.then_some([count, (len + count - 1) / count]) }
    }

    /// Whether a window is wider than a whole mirrored period.
    pub fn wraps(&self) -> bool {
        self.turns > 0
    }

    /// How many values the extended line has before and after the pixels.
    pub fn margins(&self) -> [i64; 2] {
        [self.radius + 1, self.radius + self.runs.map_or(0, |[count, run]| count * run - self.len)]
    }

    /// How far apart windows may lie, from the first on, and still hold every pixel between them.
    pub fn step(&self) -> i64 {
        self.radius + 1
    }

    /// The results of those windows.
    pub fn sampled(&self, results: &Tensor) -> Result<Tensor> {
        Ok(results.f_slice(self.dim, 0, None, self.step())?)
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
        Ok(Tensor::f_cat(&[&cycle; 3], dim)?.f_narrow(dim, period - before, before + len + after)?)
    }

    /// The sum of each window of an extended line.
    pub fn sums(&self, extended: &Tensor) -> Result<Tensor> {
        let (Self { dim, len, radius, .. }, kind) = (*self, extended.kind());
        let side = 2 * radius + 1;
        let difference = |x: &Tensor, len| x.f_narrow(dim, side, len)?.f_sub(&x.f_narrow(dim, 0, len)?);
        let sums = match self.runs {
            _ if bridge::is_portable() => self.direct_sums(extended)?,
            None => difference(&extended.f_cumsum(dim, kind)?, len)?,
            Some([count, run]) => {
                // Taking the difference first keeps the running total the size of one window. Each
                // run starts from a window that is summed in full.
                let steps = difference(extended, count * run)?.f_unflatten(dim, [count, run])?;
                let span = if count == 1 { side } else { run };
                let windows = extended.f_narrow(dim, 1, count * span)?.f_unflatten(dim, [count, span])?;
                steps
                    .f_narrow(dim + 1, 0, 1)?
                    .f_copy_(&total(&windows.f_narrow(dim + 1, 0, side)?, dim + 1)?)?;
                steps.f_cumsum(dim + 1, kind)?.f_flatten(dim, dim + 1)?.f_narrow(dim, 0, len)?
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

    /// Sums without a running total, which f32 could not hold.
    fn direct_sums(&self, extended: &Tensor) -> Result<Tensor> {
        let side = 2 * self.radius + 1;
        if side > WIDEST_POOL || extended.dim() != 4 {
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
        let (Self { dim, len, .. }, side) = (*self, 2 * self.radius + 1);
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
