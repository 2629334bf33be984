//! The filter on strips. It also gives the input's gradient, which is the filter of `g / m`, times `m`.

use super::groups::{MOST, load, narrow, size, widen};
use super::images::{CHUNK, Images, RowFactor, Step, TILES_ON_STRIPS};
use super::moments::{Moments, SharedFit, own_fit, saved_fit};
use super::sums::Averages;
use crate::Result;
use crate::cpu::features::{guide_terms, symmetric};
use crate::cpu::grid::{Factor, Tile};
use crate::cpu::lanes::{Lanes, Number, Two, enter};
use crate::cpu::observed::Observed;
use crate::cpu::pass::Pass;
use crate::cpu::scratch::Scratch;
use crate::cpu::sink::Sink;
use crate::cpu::survey::Extremes;
use std::ops::Range;

/// Filters the inputs of `observed` into `outputs`. With `ADJOINT` they are gradients, and the guide is known to be tame.
/// Otherwise it stops where the pixels are not, and returns the part of the tile that is still to be done.
pub fn filter<V: Lanes, const ADJOINT: bool>(
    pass: &Pass<V>,
    tile: &Tile,
    observed: &Observed,
    outputs: &[Sink],
) -> Result<Option<Tile>> {
    match (observed.guide.len(), observed.inputs.len()) {
        (1, 1) => run::<V, 1, true, ADJOINT>(pass, tile, observed, outputs),
        (1, _) => run::<V, 1, false, ADJOINT>(pass, tile, observed, outputs),
        (2, _) => run::<V, 2, false, ADJOINT>(pass, tile, observed, outputs),
        _ => run::<V, 3, false, ADJOINT>(pass, tile, observed, outputs),
    }
}

/// With `ALONE`, the guide's sums go through the registers together with those of the one input.
fn run<V: Lanes, const G: usize, const ALONE: bool, const ADJOINT: bool>(
    pass: &Pass<V>,
    tile: &Tile,
    observed: &Observed,
    outputs: &[Sink],
) -> Result<Option<Tile>> {
    let (planes, maps) = ([&observed.guide[..], &observed.inputs].concat(), outputs.len() * (G + 1));
    let mut scratch =
        Scratch::new(Images::<V, G>::bytes(pass, tile, [planes.len(), guide_terms(G) + maps, maps, 2]))?;
    let arena = &mut scratch.arena();
    let mut images = Images::<V, G>::new(pass, tile, &planes, &observed.eps, arena);
    let mut shared = (!ALONE).then(|| SharedFit::new(&images, observed.inputs.is_empty(), arena));
    let channel = |index| Channel::<V, G, ALONE, ADJOINT> {
        moments: (!observed.inputs.is_empty()).then(|| Moments::new(&images, [G + index], arena)),
        coefficients: images.averages(G + 1, arena),
    };
    let mut channels: Vec<_> = (0..outputs.len()).map(channel).collect();
    let factor = if ADJOINT { Factor::Adjoint } else { Factor::Scale };
    let (factors, q) = (images.fold.factors(factor, arena), arena.take::<V::Floats>(images.fold.len));

    let mut extremes = Extremes::new::<V>(pass.axes, &observed.eps);
    for position in images.positions() {
        let step = images.step(position);
        if !ADJOINT && !images.are_tame(step, &mut extremes) {
            return Ok(Some(images.rest(tile, position)));
        }
        enter!(V, || fit_row(&images, step, &mut shared, &mut channels));
        let Some(y) = step.output else { continue };
        for (channel, output) in channels.iter_mut().zip(outputs) {
            enter!(V, || {
                channel.apply(
                    &images,
                    y,
                    RowFactor::new(factors, pass.along(1, factor, y as isize)),
                    output,
                    q,
                );
                images.fold.write(output, y, q);
            });
        }
    }
    TILES_ON_STRIPS.set(TILES_ON_STRIPS.get() + 1);
    Ok(None)
}

/// Moves every sum one row down, and fits that row.
#[inline(always)]
fn fit_row<V: Lanes, const G: usize, const ALONE: bool, const ADJOINT: bool>(
    images: &Images<V, G>,
    step: Step,
    shared: &mut Option<SharedFit<V, G>>,
    channels: &mut [Channel<V, G, ALONE, ADJOINT>],
) {
    let mut shared = shared.as_mut().filter(|_| !ALONE);
    if let Some(shared) = &mut shared {
        shared.moments.start(images, step);
    }
    for moments in channels.iter_mut().filter_map(|channel| channel.moments.as_mut()) {
        moments.start(images, step);
    }
    for chunk in images.chunks(step) {
        if let Some(shared) = &mut shared {
            shared.advance(images, step, &chunk);
        }
        for (index, channel) in channels.iter_mut().enumerate() {
            if const { V::IS_PAIR } {
                channel.fit::<V>(images, step, &chunk, shared.as_deref(), index)
            } else {
                channel.fit::<Two<V>>(images, step, &chunk, shared.as_deref(), index)
            }
        }
    }
}

struct Channel<'a, V, const G: usize, const ALONE: bool, const ADJOINT: bool> {
    /// `I·p` and `p`, unless the input is the guide.
    moments: Option<Moments<'a, V, G, ALONE, 1, ADJOINT>>,
    /// `a` and `b`
    coefficients: Averages<'a, V>,
}

impl<V: Lanes, const G: usize, const ALONE: bool, const ADJOINT: bool> Channel<'_, V, G, ALONE, ADJOINT> {
    /// Fits one chunk of the channel of this `index`.
    #[inline(always)]
    fn fit<T: Number>(
        &mut self,
        images: &Images<V, G>,
        step: Step,
        chunk: &[Range<usize>; 2],
        shared: Option<&SharedFit<V, G>>,
        index: usize,
    ) {
        let (pixels, first) = (&chunk[0], Moments::<V, G, ALONE, 1, ADJOINT>::first(0));
        let (scale, eps, len) =
            (images.scale_of_fit(step).over(pixels), images.eps(), pixels.len() * guide_terms(G));
        let (of_guide, fits) =
            shared.map_or((&[][..], &[][..]), |shared| (&*shared.sums, &shared.fits[..len]));
        let mut entering = self.coefficients.entering(G + 1, step.slot, pixels);
        if let Some(moments) = &mut self.moments {
            return moments.slide::<T>(
                images,
                step,
                chunk,
                #[inline(always)]
                |k, sums| {
                    let fit =
                        if ALONE { own_fit(sums, scale.at(k), eps) } else { saved_fit(fits, k, scale.at(k)) };
                    let mut ab = [T::zeroed(); MOST];
                    ab[G] = fit.solve(|j| sums[first + j], sums[first + G], &mut ab);
                    entering.put(G + 1, k, &ab);
                },
            );
        }
        // The guide is its own input, and has these sums already.
        for k in 0..pixels.len() / size::<V, T>() {
            let (sums, mut ab) = (load::<V, T>(of_guide, guide_terms(G), k), [T::zeroed(); MOST]);
            ab[G] = saved_fit::<V, T, G>(fits, k, scale.at(k)).solve(
                |j| sums[G + symmetric(j, index)],
                sums[index],
                &mut ab,
            );
            entering.put(G + 1, k, &ab);
        }
    }

    /// `q = (aᵀI + b)·factor` on row `y`.
    #[inline(always)]
    fn apply(
        &mut self,
        images: &Images<V, G>,
        y: usize,
        factor: RowFactor<V>,
        output: &Sink,
        q: &mut [V::Floats],
    ) {
        let (Images { fold, .. }, rows, sums) = (images, images.output_rows(y), &mut self.coefficients.sums);
        sums.start(G + 1);
        for (start, q) in (0..).step_by(CHUNK).zip(q.chunks_mut(CHUNK)) {
            let pixels = &(start..start + q.len());
            fold.hint(output.address(y, fold.inside().start), pixels);
            let (i, factor) = (images.guide_part(rows, pixels), factor.over(pixels));
            sums.slide::<Two<V>>(
                G + 1,
                pixels,
                #[inline(always)]
                |k, ab| {
                    let mut sum = ab[G];
                    for j in 0..G {
                        sum = sum.plus(ab[j], widen::<V, _>(i[j], k));
                    }
                    narrow::<V, _>(q, k, sum * factor.at(k));
                },
            );
        }
    }
}
