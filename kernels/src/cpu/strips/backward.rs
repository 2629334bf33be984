//! The gradients of the guide and the inputs, on strips. docs/derivation.md has the formulas and the names.

use super::forward::filter;
use super::groups::{MOST, load, narrow, store, widen};
use super::images::{CHUNK, Images, RowFactor, Step, TILES_ON_STRIPS};
use super::moments::{Moments, SharedFit, own_fit, saved_fit};
use super::sums::Averages;
use crate::Result;
use crate::cpu::backward::BackwardJob;
use crate::cpu::features::{guide_terms, symmetric, take};
use crate::cpu::fit::add_products;
use crate::cpu::grid::{Factor, Tile};
use crate::cpu::lanes::{Lanes, Number, Two, enter};
use crate::cpu::observed::Observed;
use crate::cpu::pass::Pass;
use crate::cpu::scratch::Scratch;
use std::ops::Range;

/// The guide and the inputs must be tame.
pub fn gradients<V: Lanes>(pass: &Pass<V>, tile: &Tile, job: &BackwardJob) -> Result<()> {
    match (job.observed.guide.len(), job.channels) {
        _ if job.to_guide.is_empty() => {
            let observed = Observed { inputs: job.grads.clone(), ..job.observed.clone() };
            filter::<V, true>(pass, tile, &observed, &job.to_inputs).map(drop)
        }
        (1, 1) => run::<V, 1, true>(pass, tile, job),
        (1, _) => run::<V, 1, false>(pass, tile, job),
        (2, _) => run::<V, 2, false>(pass, tile, job),
        _ => run::<V, 3, false>(pass, tile, job),
    }
}

/// With `ALONE`, the guide's sums go through the registers together with those of the one channel.
fn run<V: Lanes, const G: usize, const ALONE: bool>(
    pass: &Pass<V>,
    tile: &Tile,
    job: &BackwardJob,
) -> Result<()> {
    let (planes, count, terms) =
        ([&job.observed.guide[..], &job.observed.inputs, &job.grads].concat(), job.channels, guide_terms(G));
    let sizes = [planes.len(), terms + count * (2 * G + 2), terms + count * (2 * G + 1), G + count + 1];
    let mut scratch = Scratch::new(Images::<V, G>::bytes(pass, tile, sizes))?;
    let arena = &mut scratch.arena();
    let mut images = Images::<V, G>::new(pass, tile, &planes, &job.observed.eps, arena);
    let channel = |index| Channel::<V, G, ALONE> {
        moments: Moments::new(&images, [G + index, G + count + index], arena),
        coefficients: images.averages(2 * G + 1, arena),
        gradient: arena.take(images.fold.len),
    };
    let mut channels: Vec<_> = (0..count).map(channel).collect();
    let mut guide = Guide {
        fit: (!ALONE).then(|| SharedFit::new(&images, false, arena)),
        so_far: arena.take(terms * CHUNK),
        products: images.averages(terms, arena),
        gradient: arena.take(G * images.fold.len),
    };
    let adjoints = images.fold.factors(Factor::Adjoint, arena);

    for position in images.positions() {
        let step = images.step(position);
        enter!(V, || fit_row(&images, step, &mut guide, &mut channels));
        let Some(y) = step.output else { continue };
        enter!(V, || {
            let m = RowFactor::new(adjoints, pass.along(1, Factor::Adjoint, y as isize));
            combine_row(&images, job, y, m, &mut guide, &mut channels);
            let rows = guide
                .gradient
                .chunks_exact(images.fold.len)
                .chain(channels.iter().map(|channel| &*channel.gradient));
            for (sink, row) in job.to_guide.iter().chain(&job.to_inputs).zip(rows) {
                images.fold.write(sink, y, row);
            }
        });
    }
    TILES_ON_STRIPS.set(TILES_ON_STRIPS.get() + 1);
    Ok(())
}

/// Moves every sum one row down, and fits that row.
#[inline(always)]
fn fit_row<V: Lanes, const G: usize, const ALONE: bool>(
    images: &Images<V, G>,
    step: Step,
    guide: &mut Guide<V, G>,
    channels: &mut [Channel<V, G, ALONE>],
) {
    if let Some(fit) = guide.fit.as_mut().filter(|_| !ALONE) {
        fit.moments.start(images, step);
    }
    for channel in channels.iter_mut() {
        channel.moments.start(images, step);
    }
    let count = channels.len();
    for chunk in images.chunks(step) {
        if let Some(fit) = guide.fit.as_mut().filter(|_| !ALONE) {
            fit.advance(images, step, &chunk);
        }
        for (index, channel) in channels.iter_mut().enumerate() {
            let turn = [ALONE || index == 0, ALONE || index + 1 == count];
            // With more features one pixel fills the registers, and its two solves fill each other's waits.
            if const { G == 1 && !V::IS_PAIR } {
                channel.fit::<Two<V>>(images, step, &chunk, guide, turn)
            } else {
                channel.fit::<V>(images, step, &chunk, guide, turn)
            }
        }
    }
}

/// Forms every gradient on row `y`. `m` turns a sum into a mean, and multiplies it by the mass.
#[inline(always)]
fn combine_row<V: Lanes, const G: usize, const ALONE: bool>(
    images: &Images<V, G>,
    job: &BackwardJob,
    y: usize,
    m: RowFactor<V>,
    guide: &mut Guide<V, G>,
    channels: &mut [Channel<V, G, ALONE>],
) {
    let (Images { fold, .. }, rows, scale) = (images, images.output_rows(y), images.scale(y as isize));
    guide.products.sums.start(guide_terms(G));
    for channel in channels.iter_mut() {
        channel.coefficients.sums.start(2 * G + 1);
    }
    for pixels in (0..fold.len).step_by(CHUNK).map(|start| start..fold.len.min(start + CHUNK)) {
        for sink in job.to_guide.iter().chain(&job.to_inputs) {
            fold.hint(sink.address(y, fold.inside().start), &pixels);
        }
        let (i, to_guide) = (images.guide_part(rows, &pixels), &mut guide.so_far[..pixels.len() * G]);
        let chunk = Output { i, m: m.over(&pixels), scale: scale.over(&pixels), pixels };
        for (index, channel) in channels.iter_mut().enumerate() {
            let [p, g] = channel.moments.signals;
            let signals = [images.part(rows, p, &chunk.pixels), images.part(rows, g, &chunk.pixels)];
            channel.combine(&chunk, signals, to_guide, ALONE || index == 0);
        }
        guide.finish(&chunk, fold.len);
    }
}

/// A chunk of the row that is being output.
struct Output<'a, V: Lanes, const G: usize> {
    pixels: Range<usize>,
    i: [&'a [V::Floats]; G],
    m: RowFactor<'a, V>,
    scale: RowFactor<'a, V>,
}

/// What the channels share.
struct Guide<'a, V: Lanes, const G: usize> {
    fit: Option<SharedFit<'a, V, G>>,
    /// What the channels have added up so far in one chunk: `d` and `T` in a fit, and then the gradient.
    so_far: &'a mut [V],
    /// `d` and `T`
    products: Averages<'a, V>,
    /// A row for each feature.
    gradient: &'a mut [V::Floats],
}

impl<V: Lanes, const G: usize> Guide<'_, V, G> {
    /// Subtracts `m (T I + d)` from what the channels have added up.
    #[inline(always)]
    fn finish(&mut self, Output { pixels, i, m, .. }: &Output<V, G>, len: usize) {
        let (so_far, mut rows, mut to) =
            (&self.so_far[..pixels.len() * G], &mut *self.gradient, [(); G].map(|()| &mut [][..]));
        for j in 0..G {
            to[j] = &mut take(&mut rows, len)[pixels.start..][..pixels.len()];
        }
        self.products.sums.slide::<V>(
            guide_terms(G),
            pixels,
            #[inline(always)]
            |k, sums| {
                let ((d, t), so_far) = (sums.split_at(G), load::<V, V>(so_far, G, k));
                for row in 0..G {
                    let mut linear = d[row];
                    for j in 0..G {
                        linear = linear.plus(t[symmetric(row, j)], widen::<V, V>(i[j], k));
                    }
                    narrow::<V, V>(to[row], k, so_far[row].minus(linear, m.at(k)));
                }
            },
        );
    }
}

struct Channel<'a, V: Lanes, const G: usize, const ALONE: bool> {
    /// Those of `p` and of `g`.
    moments: Moments<'a, V, G, ALONE, 2, true>,
    /// `u` and `c`, then `a`.
    coefficients: Averages<'a, V>,
    /// One row of the input's.
    gradient: &'a mut [V::Floats],
}

impl<V: Lanes, const G: usize, const ALONE: bool> Channel<'_, V, G, ALONE> {
    /// Finds `(a, b) = fit(p)` and `(u, c) = fit(g)` over one chunk, and adds their `d` and `T` to the guide's.
    #[inline(always)]
    fn fit<T: Number>(
        &mut self,
        images: &Images<V, G>,
        step: Step,
        chunk: &[Range<usize>; 2],
        guide: &mut Guide<V, G>,
        [is_first, is_last]: [bool; 2],
    ) {
        let (pixels, terms, [of_p, of_g]) =
            (&chunk[0], guide_terms(G), [0, 1].map(Moments::<V, G, ALONE, 2, true>::first));
        let (scale, eps, len) = (images.scale_of_fit(step).over(pixels), images.eps(), pixels.len() * terms);
        let (fits, so_far) =
            (guide.fit.as_ref().map_or(&[][..], |fit| &fit.fits[..len]), &mut guide.so_far[..len]);
        let (mut own, mut products) = (
            self.coefficients.entering(2 * G + 1, step.slot, pixels),
            guide.products.entering(terms, step.slot, pixels),
        );
        self.moments.slide::<T>(
            images,
            step,
            chunk,
            #[inline(always)]
            |k, sums| {
                let fit =
                    if ALONE { own_fit(sums, scale.at(k), eps) } else { saved_fit(fits, k, scale.at(k)) };
                let mut coefficients = [T::zeroed(); MOST];
                let (uc, a) = coefficients.split_at_mut(G + 1);
                let b = fit.solve(|j| sums[of_p + j], sums[of_p + G], a);
                uc[G] = fit.solve(|j| sums[of_g + j], sums[of_g + G], uc);
                let mut dt = if is_first { [T::zeroed(); MOST] } else { load(so_far, terms, k) };
                let (d, t) = dt.split_at_mut(G);
                add_products::<_, G>(G, (d, t), (a, b), (uc, uc[G]));
                own.put(2 * G + 1, k, &coefficients);
                if is_last {
                    for diagonal in (0..G).map(|j| G + symmetric(j, j)) {
                        dt[diagonal] = dt[diagonal] + dt[diagonal];
                    }
                    products.put(terms, k, &dt)
                } else {
                    store(so_far, terms, k, &dt)
                }
            },
        );
    }

    /// Forms the input's gradient `m (uᵀI + c)`, and adds `m (u p + a g)` to the guide's.
    #[inline(always)]
    fn combine(
        &mut self,
        Output { pixels, i, m, scale }: &Output<V, G>,
        [p, g]: [&[V::Floats]; 2],
        to_guide: &mut [V],
        is_first: bool,
    ) {
        let to_input = &mut self.gradient[pixels.start..][..pixels.len()];
        self.coefficients.sums.slide::<V>(
            2 * G + 1,
            pixels,
            #[inline(always)]
            |k, sums| {
                let ((uc, a), m) = (sums.split_at(G + 1), m.at::<V>(k));
                // `g` has yet to be divided by the mass, which leaves the scale of `m`.
                let (p, g, mut fitted) = (widen::<V, V>(p, k) * m, widen::<V, V>(g, k) * scale.at(k), uc[G]);
                let mut gradient = if is_first { [V::zeroed(); MOST] } else { load(to_guide, G, k) };
                for j in 0..G {
                    gradient[j] = gradient[j].plus(uc[j], p).plus(a[j], g);
                    fitted = fitted.plus(uc[j], widen::<V, V>(i[j], k));
                }
                store(to_guide, G, k, &gradient);
                narrow::<V, V>(to_input, k, fitted * m);
            },
        );
    }
}
