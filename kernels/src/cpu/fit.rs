//! The arithmetic of one window, in both passes. docs/derivation.md has the formulas and the names.

use super::features::{Symmetric, Vector, covering, guide_terms, symmetric, triangle, width};
use super::lanes::Number;

/// A window's guide statistics, with `Σ + eps` factored as `L D Lᵀ`. Unlike the cofactor formula,
/// this stays accurate when the channels are nearly equal.
pub struct Fit<'a, T, const G: usize> {
    features: usize,
    /// What turns a window's sum into its mean.
    scale: T,
    mean_i: Vector<'a, T, G>,
    /// `L`, under the diagonal.
    lower: Symmetric<'a, T, G>,
    /// The scale over `D`, since the covariances stay sums.
    inverse_pivots: Vector<'a, T, G>,
}

/// The values that a [`Fit`], [`GuideGradient`] and two vectors take of their room, at most.
pub const fn room(features: usize) -> usize {
    2 * guide_terms(features) + 3 * features
}

impl<'a, T: Number, const G: usize> Fit<'a, T, G> {
    #[inline(always)]
    pub fn new(features: usize, room: &mut &'a mut [T]) -> Self {
        Self {
            features,
            scale: T::zeroed(),
            mean_i: Vector::new(features, room),
            lower: Symmetric::new(triangle(features), room),
            inverse_pivots: Vector::new(features, room),
        }
    }

    /// Moves to the window with these sums of `I` and of the triangle of `I Iᵀ`.
    #[inline(always)]
    pub fn factor(
        &mut self,
        scale: T,
        sum_i: impl Fn(usize) -> T,
        sum_ii: impl Fn(usize) -> T,
        eps: impl Fn(usize) -> T,
    ) {
        let (features, sigma) = (width::<G>(self.features), &mut *self.lower);
        self.scale = scale;
        for i in 0..features {
            let mean = sum_i(i) * scale;
            self.mean_i[i] = mean;
            for j in covering::<G>(0..i + 1) {
                if j <= i {
                    sigma[triangle(i) + j] = sum_ii(triangle(i) + j).minus(mean, sum_i(j));
                }
            }
        }
        for pivot in 0..features {
            // Rounding can take a variance a little below zero.
            let variance = sigma[symmetric(pivot, pivot)].max(T::zeroed());
            let inverse = eps(pivot).plus(variance, scale).recip() * scale;
            self.inverse_pivots[pivot] = inverse;
            // From the last row up, so that `L` replaces no entry of `Σ` that is still needed.
            for i in covering::<G>(pivot + 1..features).rev() {
                if i > pivot {
                    let factor = sigma[triangle(i) + pivot] * inverse;
                    for j in covering::<G>(pivot + 1..i + 1) {
                        if j > pivot && j <= i {
                            sigma[triangle(i) + j] =
                                sigma[triangle(i) + j].minus(factor, sigma[triangle(j) + pivot]);
                        }
                    }
                    sigma[triangle(i) + pivot] = factor;
                }
            }
        }
    }

    /// Gives `put` the [`guide_terms`] values that [`Self::restore`] needs, each with its place.
    #[inline(always)]
    pub fn save(&self, mut put: impl FnMut(usize, T)) {
        for i in 0..G {
            put(i, self.mean_i[i]);
            for j in 0..G {
                if j <= i {
                    put(
                        G + symmetric(i, j),
                        if j == i { self.inverse_pivots[i] } else { self.lower[symmetric(i, j)] },
                    );
                }
            }
        }
    }

    #[inline(always)]
    pub fn restore(&mut self, scale: T, saved: &[T]) {
        self.scale = scale;
        for i in 0..G {
            (self.mean_i[i], self.inverse_pivots[i]) = (saved[i], saved[G + symmetric(i, i)]);
        }
        for k in 0..triangle(G) {
            self.lower[k] = saved[G + k];
        }
    }

    /// Fits a signal `p`, from its window sums of `I·p` and of `p`. Fills in `a`, and returns `b`.
    #[inline(always)]
    pub fn solve(&self, sum_ip: impl Fn(usize) -> T, sum_p: T, a: &mut [T]) -> T {
        let features = width::<G>(self.features);
        for i in 0..features {
            let mut cov_ip = sum_ip(i).minus(self.mean_i[i], sum_p);
            for k in covering::<G>(0..i) {
                if k < i {
                    cov_ip = cov_ip.minus(self.lower[triangle(i) + k], a[k]);
                }
            }
            a[i] = cov_ip;
        }
        let mut b = sum_p * self.scale;
        for i in (0..features).rev() {
            let mut slope = a[i] * self.inverse_pivots[i];
            for k in covering::<G>(i + 1..features) {
                if k > i {
                    slope = slope.minus(self.lower[triangle(k) + i], a[k]);
                }
            }
            (a[i], b) = (slope, b.minus(slope, self.mean_i[i]));
        }
        b
    }
}

/// `d = a c + u b` and `T = u aᵀ + a uᵀ`, summed over the channels that share a guide.
pub struct GuideGradient<'a, T, const G: usize> {
    features: usize,
    pub d: Vector<'a, T, G>,
    /// `T`, with half of its diagonal, which is `u ⊙ a`.
    halved: Symmetric<'a, T, G>,
}

impl<'a, T: Number, const G: usize> GuideGradient<'a, T, G> {
    #[inline(always)]
    pub fn new(features: usize, room: &mut &'a mut [T]) -> Self {
        Self { features, d: Vector::new(features, room), halved: Symmetric::new(triangle(features), room) }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.d.clear();
        self.halved.clear();
    }

    #[inline(always)]
    pub fn add(&mut self, ab: (&[T], T), uc: (&[T], T)) {
        add_products::<T, G>(self.features, (&mut self.d, &mut self.halved), ab, uc);
    }

    /// Entry `j` of `u ⊙ a`.
    #[inline(always)]
    pub fn ua(&self, j: usize) -> T {
        self.halved[symmetric(j, j)]
    }

    /// Gives `put` each entry of the triangle of `T`, with its place.
    #[inline(always)]
    pub fn each_t(&self, mut put: impl FnMut(usize, T)) {
        for i in 0..width::<G>(self.features) {
            for j in covering::<G>(0..i) {
                if j < i {
                    put(triangle(i) + j, self.halved[triangle(i) + j]);
                }
            }
            put(symmetric(i, i), self.ua(i) + self.ua(i));
        }
    }
}

/// Adds one channel to `d` and `T`, from the fit of its input and that of its gradient. The diagonal
/// of `T` gets only half of its share.
#[inline(always)]
pub fn add_products<T: Number, const G: usize>(
    features: usize,
    (d, t): (&mut [T], &mut [T]),
    (a, b): (&[T], T),
    (u, c): (&[T], T),
) {
    for i in 0..width::<G>(features) {
        let (a_i, u_i, row) = (a[i], u[i], triangle(i));
        d[i] = d[i].plus(a_i, c).plus(u_i, b);
        t[row + i] = t[row + i].plus(u_i, a_i);
        for j in covering::<G>(0..i) {
            if j < i {
                t[row + j] = t[row + j].plus(u_i, a[j]).plus(a_i, u[j]);
            }
        }
    }
}
