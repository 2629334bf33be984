//! Where each product of the guide's features is stored.

pub const MOST_FEATURES: usize = 4;

/// The number of entries in a triangle of side `n`, which is also where row `n` begins.
pub const fn triangle(n: usize) -> usize {
    n * (n + 1) / 2
}

/// Where entry `(i, j)` of a symmetric matrix is stored.
#[inline(always)]
pub const fn symmetric(i: usize, j: usize) -> usize {
    if i >= j { triangle(i) + j } else { triangle(j) + i }
}

/// `I` and the triangle of `I Iᵀ`.
#[inline(always)]
pub const fn guide_terms(features: usize) -> usize {
    features + triangle(features)
}
