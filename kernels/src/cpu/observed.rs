//! What the forward and the backward program share: reading the operands, and their moments in each window.

use super::columns::{Both, ColumnSums};
use super::features::{ANY, guide_terms, of_channel, symmetric, take, triangle, width};
use super::fit::{self, Fit};
use super::grid::Place;
use super::lanes::{Block, LINE, Lanes, Number, Real, at, transpose};
use super::planes::{Plane, Rows};
use super::sample::Wide;
use crate::RESOLUTION;

/// Reads a block. If `screened`, its non-finite pixels become zero, so that no sum carries them on.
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
    Values(Vec<f64>),
    Maps(Vec<Plane<'a>>),
}

impl<'a> Regulariser<'a> {
    pub fn maps(&self) -> &[Plane<'a>] {
        if let Self::Maps(planes) = self { planes } else { &[] }
    }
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

impl<'a> Observed<'a> {
    /// The planes of [`Moments`].
    pub fn moments(&self) -> usize {
        let features = self.guide.len();
        guide_terms(features) + self.inputs.len() * (features + 1) + usize::from(self.weights.is_some())
    }

    /// Whether f32 would round the guide or an input.
    pub fn is_double(&self) -> bool {
        self.guide.iter().chain(&self.inputs).any(Plane::is_double)
    }

    /// Whether there are neither weights nor maps of eps.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.weights.is_none() && matches!(self.eps, Regulariser::Values(_))
    }

    /// The blocks that [`Self::sum_columns`] takes: two for each feature, for an input, and for the weights.
    pub fn room_for_columns(&self) -> usize {
        2 * (self.guide.len() + 2)
    }

    /// Gives `sums` the products of [`Moments`], and returns the guide's rows.
    #[inline(always)]
    pub fn sum_columns<V: Lanes, T: Wide, const G: usize>(
        &self,
        screened: bool,
        places: Both<&Place>,
        mut room: &'a mut [Block<V>],
        sums: &mut ColumnSums<V>,
    ) -> GuideRows<'a, V, T, G> {
        let features = width::<G>(self.guide.len());
        let guide = GuideRows::read(&self.guide[..features], screened, places, take(&mut room, 2 * features));
        let (of_input, of_weights) = (take(&mut room, 2), take(&mut room, 2));
        let mut w = None;
        if let (Some((weights, _)), [new, old]) = (&self.weights, of_weights) {
            weights.read(places[0], true, new);
            weights.read(places[1], false, old);
            w = Some([&*new, &*old]);
        }
        if self.inputs.is_empty() {
            guide.sum_with_own(None, w, sums);
        }
        for (channel, input) in self.inputs.iter().enumerate() {
            let input = &both(input, screened, places, of_input);
            if channel == 0 {
                guide.sum_with_own(Some(input), w, sums)
            } else {
                guide.sum_with(input, w, sums)
            }
        }
        if let Some(w) = w {
            sums.blocks(w);
        }
        guide
    }

    /// The blocks that [`Self::windows`] takes, and then a fit in them.
    pub fn room_for_fit(&self) -> usize {
        2 + self.guide.len() + fit::room(self.guide.len()).div_ceil(LINE / 4)
    }

    /// Gathers what the fit needs over a block by columns, whose plain means have this `scale`. If the pixels may be
    /// `wild`, eps is raised to the rounding of each variance. With `plain`, the compiler can leave out what [`Self::is_plain`] rules out.
    #[inline(always)]
    pub fn windows<'b, 'c: 'b, V: Lanes, const G: usize>(
        &self,
        plain: bool,
        place: &Place,
        mut scale: &'b Block<V>,
        moments: Moments<'b, V>,
        wild: bool,
        room: &mut &'c mut [Block<V>],
    ) -> Windows<'b, V, G> {
        let features = width::<G>(self.guide.len());
        let ([weighted_scale, w], maps) =
            take(room, 2 + features).split_first_chunk_mut().expect("the layout has room");
        if let Some((weights, floor)) = self.weights.as_ref().filter(|_| !plain) {
            weigh(scale, &moments.w[0], *floor, weighted_scale);
            scale = weighted_scale;
            weights.read(place, false, w);
            transpose(w);
        }
        let (least, most) = (V::constant(V::Real::EPS_RANGE[0]), V::constant(V::Real::EPS_RANGE[1]));
        let wild = !V::SINGLE && wild;
        let eps_varies = wild || (!plain && matches!(self.eps, Regulariser::Maps(_)));
        for j in 0..features {
            let map = &mut maps[j];
            match &self.eps {
                Regulariser::Values(eps) if !eps_varies => {
                    map[..4].fill(V::constant(eps[j]).max(least).min(most));
                    continue;
                }
                Regulariser::Values(eps) => map.fill(V::constant(eps[j])),
                Regulariser::Maps(planes) => {
                    planes[j].read(place, true, map);
                    transpose(map);
                }
            }
            let (squares, share) = (&moments.ii[symmetric(j, j)], V::constant(RESOLUTION[1]));
            for k in 0..LINE {
                map[k] = (squares[k] * scale[k] * share).max(map[k].max(least)).min(most);
            }
        }
        Windows { moments, scale, w, eps: maps, eps_varies }
    }
}

/// The rows of each feature that enter a window, and those that leave it.
pub struct GuideRows<'a, V, T, const G: usize> {
    fixed: [Both<Rows<'a, V, T>>; G],
    any: &'a [Both<Block<V>>],
}

impl<'a, V: Lanes, T: Wide, const G: usize> GuideRows<'a, V, T, G> {
    #[inline(always)]
    fn read(planes: &[Plane<'a>], screened: bool, places: Both<&Place>, room: &'a mut [Block<V>]) -> Self {
        let (mut fixed, room) = ([[Rows::zeros(); 2]; G], room.as_chunks_mut::<2>().0);
        if G == ANY {
            for (plane, [new, old]) in planes.iter().zip(room.iter_mut()) {
                read(plane, screened, places[0], true, new);
                read(plane, screened, places[1], false, old);
            }
            return Self { fixed, any: room };
        }
        for (j, room) in room[..G].iter_mut().enumerate() {
            fixed[j] = both(&planes[j], screened, places, room);
        }
        Self { fixed, any: &[] }
    }

    /// Gives `sums` `I` and `I Iᵀ`, and then as [`Self::sum_with`].
    #[inline(always)]
    fn sum_with_own(
        &self,
        signal: Option<&Both<Rows<V, T>>>,
        factor: Option<Both<&Block<V>>>,
        sums: &mut ColumnSums<V>,
    ) {
        if const { G == ANY } {
            sums.wide_guide(self.any, factor);
            signal.inspect(|signal| sums.wide_signal(self.any, signal, factor));
        } else {
            sums.guide(&self.fixed, signal, factor);
        }
    }

    /// Gives `sums` `I` times a `signal`, and the signal itself. All are multiplied by any `factor`.
    #[inline(always)]
    pub fn sum_with(
        &self,
        signal: &Both<Rows<V, T>>,
        factor: Option<Both<&Block<V>>>,
        sums: &mut ColumnSums<V>,
    ) {
        if const { G == ANY } {
            sums.wide_signal(self.any, signal, factor)
        } else {
            sums.signal(&self.fixed, signal, factor)
        }
    }
}

/// The window sums of the first box filter. Under weights, all are of products with `w`.
#[derive(Clone, Copy)]
pub struct Moments<'a, V> {
    pub i: &'a [Block<V>],
    /// The triangle of `I Iᵀ`.
    pub ii: &'a [Block<V>],
    /// `I·p` and `p` for each input.
    inputs: &'a [Block<V>],
    /// One plane under weights, and otherwise none.
    pub w: &'a [Block<V>],
}

impl<'a, V> Moments<'a, V> {
    /// Splits them off `sums`, in the order of [`Observed::sum_columns`].
    #[inline(always)]
    pub fn take(sums: &mut &'a mut [Block<V>], features: usize, inputs: usize, weighted: bool) -> Self {
        Self {
            i: take(sums, features),
            ii: take(sums, triangle(features)),
            inputs: take(sums, inputs * (features + 1)),
            w: take(sums, usize::from(weighted)),
        }
    }

    /// `I·p` and `p`
    #[inline(always)]
    pub fn of_input(self, channel: usize) -> (&'a [Block<V>], &'a Block<V>) {
        of_channel(self.inputs, channel, self.i.len())
    }
}

/// The windows of a block by columns.
pub struct Windows<'a, V, const G: usize> {
    moments: Moments<'a, V>,
    /// What turns a sum into a mean. It is zero where a window holds no weight.
    pub scale: &'a Block<V>,
    /// Under weights, that of each window's centre.
    pub w: &'a Block<V>,
    /// For each feature. Unless it varies, only the first four vectors are filled.
    eps: &'a [Block<V>],
    eps_varies: bool,
}

impl<V: Lanes, const G: usize> Windows<'_, V, G> {
    #[inline(always)]
    pub fn eps<T: Number>(&self, feature: usize, k: usize) -> T {
        at(&self.eps[feature], if self.eps_varies { k } else { 0 })
    }

    /// Moves `fit` to entry `k`.
    #[inline(always)]
    pub fn factor<T: Number>(&self, fit: &mut Fit<T, G>, k: usize) {
        let Moments { i, ii, .. } = self.moments;
        fit.factor(at(self.scale, k), |j| at(&i[j], k), |j| at(&ii[j], k), |j| self.eps(j, k));
    }
}

/// `aᵀI + b` at vector `k`.
#[inline(always)]
pub fn affine<V: Lanes>((a, b): (&[Block<V>], &Block<V>), i: &[Block<V>], k: usize) -> V {
    let mut q = b[k];
    for (a, i) in a.iter().zip(i) {
        q = q.plus(a[k], i[k]);
    }
    q
}

/// The blocks that are left, as room for a fit. A fixed `G` needs none.
#[inline(always)]
pub fn room_of<V: Lanes, T: Number, const G: usize>(blocks: &mut [Block<V>]) -> &mut [T] {
    if G == ANY { bytemuck::cast_slice_mut(blocks) } else { &mut [] }
}
