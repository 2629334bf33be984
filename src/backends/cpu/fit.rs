//! What the forward and the backward program share: reading the operands, and the fit in each
//! window, for `G` guide features. docs/derivation.md has the formulas and the names.

use super::descent::{Both, Descent};
use super::grid::Place;
use super::lanes::{Block, LINE, Lanes, Number, PAIRS, Real, Two, pairs, turn};
use super::planes::{Plane, Rows};
use super::sample::Wide;
use super::terms::{MOST_FEATURES, guide_terms, symmetric};

/// Reads a block. If `screened`, its non-finite pixels become zero, since a running sum would carry
/// them too far.
#[inline(always)]
pub fn read<V: Lanes>(plane: &Plane, screened: bool, place: &Place, ahead: bool, block: &mut Block<V>) {
    plane.read(place, ahead, block);
    if screened {
        for k in 0..LINE {
            block[k] = block[k].if_finite(block[k]);
        }
    }
}

/// `block *= factor`
#[inline(always)]
pub fn multiply<V: Lanes>(block: &mut Block<V>, factor: &Block<V>) {
    for k in 0..LINE {
        block[k] = block[k] * factor[k];
    }
}

/// One over the windows' `total` weight, or zero where its mean, by `scale`, is not above `floor`.
#[inline(always)]
pub fn weigh<V: Lanes>(scale: &Block<V>, total: &Block<V>, floor: f64, inverse: &mut Block<V>) {
    for k in 0..LINE {
        inverse[k] = total[k].recip().if_above(total[k] * scale[k], V::constant(floor));
    }
}

/// The planes of some input channels that share a guide and an eps.
#[derive(Clone)]
pub struct Observed<'a> {
    pub guide: Vec<Plane<'a>>,
    /// Empty if they are the guide's own, or are not needed.
    pub inputs: Vec<Plane<'a>>,
    /// With the mean weight at or under which a window is empty.
    pub weights: Option<(Plane<'a>, f64)>,
    pub eps: Regulariser<'a>,
}

#[derive(Clone)]
pub enum Regulariser<'a> {
    Values([f64; MOST_FEATURES]),
    Maps(Vec<Plane<'a>>),
}

/// The rows of `plane` that enter a window, and those that leave it. This takes two blocks of `room`.
#[inline(always)]
pub fn both<'a, V: Lanes, T: Wide>(
    plane: &Plane<'a>,
    screened: bool,
    places: Both<&Place>,
    room: &'a mut [Block<V>],
) -> Both<Rows<'a, V, T>> {
    let [new, old] = room.first_chunk_mut().expect("the layout has room");
    [plane.rows(screened, places[0], true, new), plane.rows(screened, places[1], false, old)]
}

/// The terms are `I` and `I Iᵀ`, then `I·p` and `p` for each input, all times any `w`, then `w`.
impl<'a> Observed<'a> {
    pub fn terms(&self) -> usize {
        let side = self.guide.len();
        guide_terms(side) + self.inputs.len() * (side + 1) + usize::from(self.weights.is_some())
    }

    /// Where the terms of input `channel` begin. After the last comes `w`.
    #[inline(always)]
    pub fn first_term<const G: usize>(channel: usize) -> usize {
        guide_terms(G) + channel * (G + 1)
    }

    /// Whether f32 would round the guide or an input.
    pub fn is_double(&self) -> bool {
        self.guide.iter().chain(&self.inputs).any(Plane::is_double)
    }

    /// The blocks that [`Self::descend`] takes: two for each feature, for an input, and for the weights.
    pub fn room(&self) -> usize {
        2 * (self.guide.len() + 2)
    }

    /// Gives `descent` these terms, and returns the guide's rows.
    #[inline(always)]
    pub fn descend<V: Lanes, T: Wide, const G: usize>(
        &self,
        screened: bool,
        places: Both<&Place>,
        room: &'a mut [Block<V>],
        descent: &mut Descent<V>,
    ) -> [Both<Rows<'a, V, T>>; G] {
        let ([of_guide @ .., of_input, [new, old]], _) = room[..2 * (G + 2)].as_chunks_mut() else {
            unreachable!()
        };
        let (mut guide, planes) = ([[Rows::zeros(); 2]; G], &self.guide[..G]);
        for (j, room) in of_guide.iter_mut().enumerate() {
            guide[j] = both(&planes[j], screened, places, room);
        }
        let mut w = None;
        if let Some((weights, _)) = &self.weights {
            weights.read(places[0], true, new);
            weights.read(places[1], false, old);
            w = Some([&*new, &*old]);
        }
        if self.inputs.is_empty() {
            descent.guide(&guide, None, w);
        }
        for (channel, input) in self.inputs.iter().enumerate() {
            let input = &both(input, screened, places, of_input);
            if channel == 0 {
                descent.guide(&guide, Some(input), w)
            } else {
                descent.signal(&guide, input, w)
            }
        }
        if let Some(w) = w {
            descent.blocks(w);
        }
        guide
    }

    /// The blocks that [`Self::prepare`] fills.
    pub fn prepared(&self) -> usize {
        2 + self.guide.len()
    }

    /// Whether there are neither weights nor maps of eps.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.weights.is_none() && matches!(self.eps, Regulariser::Values(_))
    }

    /// Gathers what the fit needs over a turned block, whose plain means have this `scale`. With
    /// `plain`, the compiler can leave out what [`Self::is_plain`] rules out.
    #[inline(always)]
    pub fn prepare<'b, V: Lanes, const G: usize>(
        &self,
        plain: bool,
        place: &Place,
        mut scale: &'b Block<V>,
        sums: &[Block<V>],
        blocks: &'b mut [Block<V>],
    ) -> Prepared<'b, V, G> {
        let ([weighted_scale, w], maps) =
            blocks[..2 + G].split_first_chunk_mut().expect("the layout has room");
        if let Some((weights, floor)) = self.weights.as_ref().filter(|_| !plain) {
            weigh(scale, &sums[Self::first_term::<G>(self.inputs.len())], *floor, weighted_scale);
            scale = weighted_scale;
            weights.read(place, false, w);
            turn(w);
        }
        let ([least, most], mut values) = (V::Real::EPS_RANGE, [V::zeroed(); G]);
        for j in 0..G {
            match &self.eps {
                Regulariser::Values(eps) => values[j] = V::constant(eps[j].clamp(least, most)),
                Regulariser::Maps(_) if plain => {}
                Regulariser::Maps(planes) => {
                    planes[j].read(place, true, &mut maps[j]);
                    turn(&mut maps[j]);
                    for k in 0..LINE {
                        maps[j][k] = maps[j][k].max(V::constant(least)).min(V::constant(most));
                    }
                }
            }
        }
        let maps = (!plain && matches!(self.eps, Regulariser::Maps(_))).then_some(pairs(maps));
        Prepared { scale: bytemuck::cast_ref(scale), weights: bytemuck::cast_ref(w), values, maps }
    }
}

pub struct Prepared<'a, V, const G: usize> {
    pub scale: &'a [Two<V>; PAIRS],
    /// Only under weights.
    pub weights: &'a [Two<V>; PAIRS],
    values: [V; G],
    maps: Option<&'a [[Two<V>; PAIRS]]>,
}

impl<V: Lanes, const G: usize> Prepared<'_, V, G> {
    #[inline(always)]
    pub fn eps(&self, feature: usize, k: usize) -> Two<V> {
        match self.maps {
            Some(maps) => maps[feature][k],
            None => Two(self.values[feature], self.values[feature]),
        }
    }

    /// The fit in pair `k` of the block.
    #[inline(always)]
    pub fn fit(&self, sums: &[[Two<V>; PAIRS]], k: usize) -> Fit<Two<V>, G> {
        let (zero, scale, sums) = (Two::constant(0.0), self.scale[k], &sums[..guide_terms(G)]);
        let mut fit = Fit { scale, mean_i: [zero; G], lower: [[zero; G]; G], inverse_pivots: [zero; G] };
        // The covariances stay sums, and the inverse pivots carry the scale.
        let mut sigma = [[zero; G]; G];
        for i in 0..G {
            fit.mean_i[i] = sums[i][k] * scale;
            for j in 0..G {
                if j <= i {
                    sigma[i][j] = sums[G + symmetric(i, j)][k].minus(fit.mean_i[i], sums[j][k]);
                }
            }
        }
        for pivot in 0..G {
            // Rounding can take a variance below zero, and a tiny eps must not be cancelled.
            let inverse = self.eps(pivot, k).plus(sigma[pivot][pivot].max(zero), scale).recip() * scale;
            fit.inverse_pivots[pivot] = inverse;
            for i in 0..G {
                if i > pivot {
                    fit.lower[i][pivot] = sigma[i][pivot] * inverse;
                    for j in 0..G {
                        if j > pivot && j <= i {
                            sigma[i][j] = sigma[i][j].minus(fit.lower[i][pivot], sigma[j][pivot]);
                        }
                    }
                }
            }
        }
        fit
    }
}

/// A window's guide statistics, with `Σ + eps` factored as `L D Lᵀ`. Unlike the cofactor formula,
/// this stays accurate when the channels are nearly equal.
pub struct Fit<T, const G: usize> {
    scale: T,
    mean_i: [T; G],
    lower: [[T; G]; G],
    inverse_pivots: [T; G],
}

impl<T: Number, const G: usize> Fit<T, G> {
    /// The `a` and `b` that fit a signal `p`, from the window sums of `I·p` and of `p`.
    #[inline(always)]
    pub fn solve(&self, mut a: [T; G], sum_p: T) -> ([T; G], T) {
        for i in 0..G {
            a[i] = a[i].minus(self.mean_i[i], sum_p);
            for k in 0..G {
                if k < i {
                    a[i] = a[i].minus(self.lower[i][k], a[k]);
                }
            }
        }
        let mut b = sum_p * self.scale;
        for step in 0..G {
            let i = G - 1 - step;
            a[i] = a[i] * self.inverse_pivots[i];
            for k in 0..G {
                if k > i {
                    a[i] = a[i].minus(self.lower[k][i], a[k]);
                }
            }
            b = b.minus(a[i], self.mean_i[i]);
        }
        (a, b)
    }

    /// [`Self::solve`] for entry `k` of the first `G + 1` of `sums`.
    #[inline(always)]
    pub fn solve_at<const K: usize>(&self, sums: &[[T; K]], k: usize) -> ([T; G], T) {
        let (sums, mut sum_ip) = (&sums[..G + 1], [self.scale; G]);
        for j in 0..G {
            sum_ip[j] = sums[j][k];
        }
        self.solve(sum_ip, sums[G][k])
    }
}

/// `aᵀI + b` at entry `k`, from the blocks of `a` followed by that of `b`.
#[inline(always)]
pub fn affine<V: Lanes, const G: usize>(coefficients: &[Block<V>], guide: &[Block<V>], k: usize) -> V {
    let mut q = coefficients[G][k];
    for j in 0..G {
        q = q.plus(coefficients[j][k], guide[j][k]);
    }
    q
}
