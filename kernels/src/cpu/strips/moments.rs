//! The first box filter: the products that go into it, and the guide's part of the fit.

use super::groups::{MOST, Planes, load, store};
use super::images::{CHUNK, Images, Step};
use super::sums::Sums;
use crate::cpu::columns::{Both, add_product};
use crate::cpu::features::{guide_terms, symmetric};
use crate::cpu::fit::Fit;
use crate::cpu::lanes::{Four, Lanes, Number};
use crate::cpu::scratch::Arena;
use std::ops::Range;

/// The window sums of `I` and `I Iᵀ` if `GUIDE` is set, and then of `I·p` and `p` for each of `S` signals.
/// With `GRADIENT` the last signal is a gradient, and is divided by the mass.
pub struct Moments<'a, V, const G: usize, const GUIDE: bool, const S: usize, const GRADIENT: bool> {
    pub sums: Sums<'a, V>,
    /// Which of the images the signals are.
    pub signals: [usize; S],
}

impl<'a, V: Lanes, const G: usize, const GUIDE: bool, const S: usize, const GRADIENT: bool>
    Moments<'a, V, G, GUIDE, S, GRADIENT>
{
    pub const PLANES: usize = Self::first(S);

    /// Where the planes of a signal begin.
    pub const fn first(signal: usize) -> usize {
        signal * (G + 1) + if GUIDE { guide_terms(G) } else { 0 }
    }

    pub fn new(images: &Images<'a, V, G>, signals: [usize; S], arena: &mut Arena<'a>) -> Self {
        Self { sums: images.sums(Self::PLANES, arena), signals }
    }

    /// Begins a row.
    #[inline(always)]
    pub fn start(&mut self, images: &Images<V, G>, step: Step) {
        if V::SINGLE && images.has_drifted(step) {
            let all = 0..images.fold.len;
            bytemuck::fill_zeroes(self.sums.columns(Self::PLANES, &all));
            for earlier in images.before(step) {
                self.descend(images, earlier, &all);
            }
        }
        for columns in images.rims(step) {
            self.descend(images, step, &columns);
        }
        if step.fits {
            self.sums.start(Self::PLANES);
        }
    }

    /// Gives `each` the sums of every group of pixels in one of [`Images::chunks`].
    #[inline(always)]
    pub fn slide<T: Number>(
        &mut self,
        images: &Images<V, G>,
        step: Step,
        [pixels, columns]: &[Range<usize>; 2],
        each: impl FnMut(usize, &Planes<T>),
    ) {
        for image in 0..usize::from(GUIDE) * G {
            images.hint(image, step, pixels);
        }
        for image in self.signals {
            images.hint(image, step, pixels);
        }
        self.descend(images, step, columns);
        self.sums.slide(Self::PLANES, pixels, each);
    }

    /// Moves the sums of some `columns` one row down.
    #[inline(always)]
    fn descend(&mut self, images: &Images<V, G>, step: Step, columns: &Range<usize>) {
        let (mut guide, mut signals) = ([[&[][..]; 2]; G], [[&[][..]; 2]; S]);
        for j in 0..G {
            guide[j] = images.changes(j, step, columns);
        }
        for signal in 0..S {
            signals[signal] = images.changes(self.signals[signal], step, columns);
        }
        let ((of_columns, of_rows), all) =
            (images.inverse_masses(step, columns), self.sums.columns(Self::PLANES, columns));
        for k in 0..columns.len() {
            let (mut sums, mut i) = (load::<V, V>(all, Self::PLANES, k), [[V::zeroed(); 2]; G]);
            for j in 0..G {
                i[j] = widened(guide[j], k);
            }
            if GUIDE {
                add_guide(&mut sums, i);
            }
            for signal in 0..S {
                let mut p = widened::<V>(signals[signal], k);
                if GRADIENT && signal == S - 1 {
                    p = [p[0] * (of_columns[k] * of_rows[0]), p[1] * (of_columns[k] * of_rows[1])];
                }
                add_signal(&mut sums[Self::first(signal)..], i, p);
            }
            store(all, Self::PLANES, k, &sums);
        }
    }
}

#[inline(always)]
fn widened<V: Lanes>(rows: Both<&[V::Floats]>, k: usize) -> Both<V> {
    [V::from_f32(rows[0][k].as_ref()), V::from_f32(rows[1][k].as_ref())]
}

/// Adds `I` and the triangle of `I Iᵀ` of the pixel that enters, and subtracts those of the one that leaves.
#[inline(always)]
fn add_guide<V: Lanes, const G: usize>(sums: &mut [V], i: [Both<V>; G]) {
    for row in 0..G {
        sums[row] = sums[row] + (i[row][0] - i[row][1]);
        for column in 0..G {
            if column <= row {
                let sum = &mut sums[G + symmetric(row, column)];
                add_product(sum, i[row], i[column], MOST);
            }
        }
    }
}

/// The same for `I·p` and `p`.
#[inline(always)]
fn add_signal<V: Lanes, const G: usize>(sums: &mut [V], i: [Both<V>; G], p: Both<V>) {
    for j in 0..G {
        add_product(&mut sums[j], i[j], p, MOST);
    }
    sums[G] = sums[G] + (p[0] - p[1]);
}

/// The guide's part of the fit over one chunk, for all the channels that share it.
pub struct SharedFit<'a, V, const G: usize> {
    pub moments: Moments<'a, V, G, true, 0, false>,
    /// The window sums at each pixel if the guide is its own input, and otherwise nothing.
    pub sums: &'a mut [V],
    /// What [`Fit::save`] makes of them.
    pub fits: &'a mut [V],
}

impl<'a, V: Lanes, const G: usize> SharedFit<'a, V, G> {
    pub fn new(images: &Images<'a, V, G>, keeps_sums: bool, arena: &mut Arena<'a>) -> Self {
        let [sums, fits] =
            [usize::from(keeps_sums), 1].map(|count| arena.take(count * guide_terms(G) * CHUNK));
        Self { moments: Moments::new(images, [], arena), sums, fits }
    }

    /// Moves on to `chunk`.
    #[inline(always)]
    pub fn advance(&mut self, images: &Images<V, G>, step: Step, chunk: &[Range<usize>; 2]) {
        if const { V::IS_PAIR } {
            self.fit::<V>(images, step, chunk)
        } else {
            self.fit::<Four<V>>(images, step, chunk)
        }
    }

    #[inline(always)]
    fn fit<T: Number>(&mut self, images: &Images<V, G>, step: Step, chunk: &[Range<usize>; 2]) {
        let (planes, scale, eps) = (guide_terms(G), images.scale_of_fit(step).over(&chunk[0]), images.eps());
        let (kept, fits) = (&mut *self.sums, &mut self.fits[..chunk[0].len() * planes]);
        self.moments.slide::<T>(
            images,
            step,
            chunk,
            #[inline(always)]
            |k, sums| {
                if !kept.is_empty() {
                    store(kept, planes, k, sums);
                }
                let mut saved: Planes<_> = [sums[0]; MOST];
                own_fit::<_, G>(sums, scale.at(k), eps).save(|place, value| saved[place] = value);
                store(fits, planes, k, &saved);
            },
        );
    }
}

/// The fit of a group of windows, from the guide's `sums`.
#[inline(always)]
pub fn own_fit<T: Number, const G: usize>(sums: &[T], scale: T, eps: [T; G]) -> Fit<'static, T, G> {
    let mut fit = Fit::new(G, &mut &mut [][..]);
    fit.factor(scale, |k| sums[k], |k| sums[G + k], |k| eps[k]);
    fit
}

/// Group `k` of [`SharedFit::fits`].
#[inline(always)]
pub fn saved_fit<V: Lanes, T: Number, const G: usize>(fits: &[V], k: usize, scale: T) -> Fit<'static, T, G> {
    let mut fit = Fit::new(G, &mut &mut [][..]);
    fit.restore(scale, &load(fits, guide_terms(G), k));
    fit
}
