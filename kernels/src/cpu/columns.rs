//! The first filter's running sums down the rows, of the images and of their products.
//!
//! Pixels go from the images straight into registers, and all of their products move down together.
//! The arithmetic then hides the wait for memory, and each sum hides the latency of the others.

use super::features::{MOST_FIXED, guide_terms, symmetric};
use super::hints::{cold, unrolled};
use super::lanes::{Block, LINE, Lanes, enter};
use super::planes::Rows;
use super::sample::Wide;

/// Something of the rows that enter the window, and of those that leave it.
pub type Both<T> = [T; 2];

const MOST_TERMS: usize = guide_terms(MOST_FIXED) + MOST_FIXED + 1;

/// The vectors in a term's running sums, at one block. f32 also keeps their rounding errors.
pub const fn column_len<V: Lanes>() -> usize {
    if V::SINGLE { 2 * V::PARTS } else { V::PARTS }
}

/// Whether this many `sums` fit the registers, beside two pixels of each of `images`.
const fn fits<V: Lanes>(sums: usize, images: usize) -> bool {
    sums + 2 * images < V::REGISTERS
}

/// The terms that are still to be moved through a block. Each method takes the next ones.
pub struct ColumnSums<'a, V> {
    pub columns: &'a mut [V],
    /// Receives the sums at every row, in blocks by rows.
    pub sums: &'a mut [Block<V>],
    /// Whether each row's sums start again from 0, which makes them the terms themselves. This is for f64 alone.
    pub apart: bool,
}

impl<V: Lanes> ColumnSums<'_, V> {
    /// [`guide_terms`], and with a `signal` its terms too. All are multiplied by any `factor`.
    #[inline(always)]
    pub fn guide<T: Wide, const G: usize>(
        &mut self,
        guide: &[Both<Rows<V, T>>; G],
        signal: Option<&Both<Rows<V, T>>>,
        factor: Option<Both<&Block<V>>>,
    ) {
        if let Some(signal) = signal.filter(|_| const { fits::<V>(guide_terms(G) + G + 1, G + 1) }) {
            return self.products::<T, G, true, true>(guide, signal, factor);
        }
        self.products::<T, G, true, false>(guide, &guide[0], factor);
        if let Some(signal) = signal {
            self.signal(guide, signal, factor);
        }
    }

    /// `I·p` for each feature of the guide, then `p`. All are multiplied by any `factor`.
    #[inline(always)]
    pub fn signal<T: Wide, const G: usize>(
        &mut self,
        guide: &[Both<Rows<V, T>>; G],
        signal: &Both<Rows<V, T>>,
        factor: Option<Both<&Block<V>>>,
    ) {
        self.products::<T, G, false, true>(guide, signal, factor);
    }

    /// [`guide_terms`] of a guide of any width, one at a time. All are multiplied by any `factor`.
    #[inline(always)]
    pub fn wide_guide(&mut self, guide: &[Both<Block<V>>], factor: Option<Both<&Block<V>>>) {
        let (mut of_i, mut of_ii) =
            (self.take(guide.len()), self.take(guide_terms(guide.len()) - guide.len()));
        enter!(V, move || {
            for (j, feature) in guide.iter().enumerate() {
                let weighted = &times(
                    #[inline(always)]
                    |side, k| feature[side][k],
                    factor,
                );
                of_i.take(1).walk_one(weighted.each_ref());
                for other in &guide[..=j] {
                    of_ii.take(1).walk_product(weighted, other);
                }
            }
        })
    }

    /// [`Self::signal`] for a guide of any width.
    #[inline(always)]
    pub fn wide_signal<T: Wide>(
        &mut self,
        guide: &[Both<Block<V>>],
        signal: &Both<Rows<V, T>>,
        factor: Option<Both<&Block<V>>>,
    ) {
        let mut next = self.take(guide.len() + 1);
        enter!(V, move || {
            let weighted = &times(
                #[inline(always)]
                |side, k| signal[side].at(k / V::N, k % V::N),
                factor,
            );
            for feature in guide {
                next.take(1).walk_product(weighted, feature);
            }
            next.walk_one(weighted.each_ref());
        })
    }

    /// One term, from blocks by rows.
    #[inline(always)]
    pub fn blocks(&mut self, blocks: Both<&Block<V>>) {
        let next = self.take(1);
        enter!(V, move || next.walk_one(blocks))
    }

    #[inline(always)]
    fn walk_one(self, [new, old]: Both<&Block<V>>) {
        self.walk(
            1,
            1,
            (),
            #[inline(always)]
            |_| (),
            #[inline(always)]
            |_, part, row, sums| sums[0] = sums[0] + (new[part * V::N + row] - old[part * V::N + row]),
        )
    }

    #[inline(always)]
    fn walk_product(self, a: &Both<Block<V>>, b: &Both<Block<V>>) {
        self.walk(
            1,
            2,
            (),
            #[inline(always)]
            |_| (),
            #[inline(always)]
            |_, part, row, sums| {
                let k = part * V::N + row;
                add_product(&mut sums[0], [a[0][k], a[1][k]], [b[0][k], b[1][k]], 1)
            },
        )
    }

    #[inline(always)]
    fn products<T: Wide, const G: usize, const GUIDE: bool, const SIGNAL: bool>(
        &mut self,
        guide: &[Both<Rows<V, T>>; G],
        signal: &Both<Rows<V, T>>,
        factor: Option<Both<&Block<V>>>,
    ) {
        let next = self.take(const { counts(G, GUIDE, SIGNAL)[1] });
        match factor {
            None => enter!(V, move || next.walk_products::<T, G, GUIDE, SIGNAL>(*guide, *signal, None)),
            Some(factor) => {
                enter!(V, move || next.walk_products::<T, G, GUIDE, SIGNAL>(*guide, *signal, Some(factor)))
            }
        }
    }

    #[inline(always)]
    fn take(&mut self, terms: usize) -> Self {
        let (columns, sums);
        (columns, self.columns) = std::mem::take(&mut self.columns).split_at_mut(terms * column_len::<V>());
        (sums, self.sums) = std::mem::take(&mut self.sums).split_at_mut(terms);
        Self { columns, sums, apart: self.apart }
    }

    #[inline(always)]
    fn walk_products<T: Wide, const G: usize, const GUIDE: bool, const SIGNAL: bool>(
        self,
        guide: [Both<Rows<V, T>>; G],
        signal: Both<Rows<V, T>>,
        factor: Option<Both<&Block<V>>>,
    ) {
        let [first, terms] = const { counts(G, GUIDE, SIGNAL) };
        let signal = [signal[0].top(), signal[1].top()];
        let mut tops = [signal; G];
        for j in 0..G {
            tops[j] = [guide[j][0].top(), guide[j][1].top()];
        }
        self.walk(
            terms,
            G + 1,
            (tops, signal),
            #[inline(always)]
            |(guide, signal)| {
                for side in 0..2 {
                    for j in 0..G {
                        guide[j][side].step_down();
                    }
                    signal[side].step_down();
                }
            },
            #[inline(always)]
            |(guide, signal), part, row, sums| {
                let (mut i, mut weighted, mut p) =
                    ([[V::zeroed(); 2]; G], [[V::zeroed(); 2]; G], [V::zeroed(); 2]);
                // Many hints at once would stall, so each part of a row has its share.
                for j in 0..G {
                    if GUIDE && part == (j + 1) % V::PARTS {
                        guide[j][0].prefetch_below();
                    }
                    if GUIDE && part == j % V::PARTS {
                        guide[j][0].prefetch_right();
                        guide[j][1].prefetch_right();
                    }
                }
                if SIGNAL && part == 0 {
                    signal[0].prefetch_below();
                }
                if SIGNAL && part == V::PARTS - 1 {
                    signal[0].prefetch_right();
                    signal[1].prefetch_right();
                }
                for side in 0..2 {
                    for j in 0..G {
                        i[j][side] = guide[j][side].at(part);
                        weighted[j][side] = i[j][side];
                    }
                    p[side] = signal[side].at(part);
                    if let Some(factor) = factor {
                        p[side] = p[side] * factor[side][part * V::N + row];
                        for j in 0..G {
                            weighted[j][side] = i[j][side] * factor[side][part * V::N + row];
                        }
                    }
                }
                for j in 0..G {
                    if GUIDE {
                        sums[j] = sums[j] + (weighted[j][0] - weighted[j][1]);
                        for k in 0..G {
                            if k <= j {
                                add_product(&mut sums[G + symmetric(j, k)], weighted[j], i[k], terms);
                            }
                        }
                    }
                    if SIGNAL {
                        add_product(&mut sums[first + j], p, i[j], terms);
                    }
                }
                if SIGNAL {
                    sums[first + G] = sums[first + G] + (p[0] - p[1]);
                }
            },
        )
    }

    /// Calls `change` with the running sums of each part of each row, and stores them. It also gets
    /// the pixels' rows, which start at `top` and go on by `step_down`.
    #[inline(always)]
    fn walk<R: Copy>(
        self,
        terms: usize,
        images: usize,
        top: R,
        step_down: impl Fn(&mut R),
        change: impl Fn(&R, usize, usize, &mut [V; MOST_TERMS]),
    ) {
        let (columns, out) = (&mut self.columns[..terms * column_len::<V>()], &mut self.sums[..terms]);
        let together = if V::PARTS > 1 && fits::<V>(2 * terms, images) { 2 } else { 1 };
        // In f32 the changes are added up first, starting from what rounding lost last time.
        let own = if V::SINGLE { V::PARTS } else { 0 };
        unrolled(
            V::PARTS / together,
            #[inline(always)]
            |group| {
                let (mut sums, mut rows) = ([[V::zeroed(); MOST_TERMS]; 2], top);
                for step in 0..together {
                    for term in 0..terms {
                        sums[step][term] = columns[(own + group * together + step) * terms + term];
                    }
                }
                for row in 0..V::N {
                    for step in 0..together {
                        let part = group * together + step;
                        change(&rows, part, row, &mut sums[step]);
                        for term in 0..terms {
                            let sum = sums[step][term];
                            out[term][part * V::N + row] =
                                if V::SINGLE { columns[part * terms + term] + sum } else { sum };
                        }
                    }
                    step_down(&mut rows);
                    if !V::SINGLE && self.apart {
                        cold();
                        sums = [[V::zeroed(); MOST_TERMS]; 2];
                    }
                }
                for step in 0..together {
                    for term in 0..terms {
                        let (at, sum) = ((group * together + step) * terms + term, sums[step][term]);
                        if V::SINGLE {
                            let last = columns[at] + sum;
                            columns[own * terms + at] = sum - (last - columns[at]);
                            columns[at] = last;
                        } else {
                            columns[at] = sum;
                        }
                    }
                }
            },
        );
    }
}

/// Where the signal's terms begin, and where they end.
const fn counts(features: usize, guide: bool, signal: bool) -> [usize; 2] {
    let first = if guide { guide_terms(features) } else { 0 };
    [first, first + if signal { features + 1 } else { 0 }]
}

/// Adds the product that enters to one of so many `terms`, and subtracts the one that leaves.
#[inline(always)]
pub fn add_product<V: Lanes>(sum: &mut V, a: Both<V>, b: Both<V>, terms: usize) {
    *sum = if terms >= 8 && !V::SINGLE {
        // One operation fewer, in a longer chain that only many terms have time for.
        sum.plus(a[0], b[0]).minus(a[1], b[1])
    } else {
        *sum + (a[0] * b[0]).minus(a[1], b[1])
    };
}

/// The blocks whose vectors `pixels` gives, times any `factor`.
#[inline(always)]
fn times<V: Lanes>(pixels: impl Fn(usize, usize) -> V, factor: Option<Both<&Block<V>>>) -> Both<Block<V>> {
    let mut blocks = [[V::zeroed(); LINE]; 2];
    for side in 0..2 {
        for k in 0..LINE {
            blocks[side][k] =
                if let Some(factor) = factor { pixels(side, k) * factor[side][k] } else { pixels(side, k) };
        }
    }
    blocks
}
