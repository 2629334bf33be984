//! From the guide's gradient to those of its network and of the image.

use super::guide::{Colours, kept, own_fits, row_of, standardised, strip};
use super::lines_backward::ToGuide;
use super::network::{FEATURES, Parameters, Raw};
use super::patches::{Patch, assemble};
use super::resampling::unfold;
use super::rows::{Laning, Rows, add_ends, join_strips, means};
use super::standards::{colours_of, places, samples};
use super::tiles::{Call, Tile, span};
use super::vectors::{dot, exact_total, total, values, values_mut};
use crate::cpu::lanes::{Lanes, Two, enter};
use crate::cpu::scratch::Room;
use crate::{Host, Result, ViewMut};

type Features<V> = Rows<[V; FEATURES]>;
/// The gradients of the parameters, in lanes, and those of the image's three colours.
type Found<V> = (Parameters<V>, Option<Patch<<V as Lanes>::Real>>);

/// It gives the colours' gradients only if the image's `is_needed`.
pub fn to_network<V: Lanes, L: Laning<V>>(
    call: &Call<V>,
    n: usize,
    tile: &Tile,
    ToGuide { pixels, mut low, parameters }: ToGuide<V, L>,
    is_needed: bool,
) -> Result<Found<V>> {
    if L::IS_FOLDED {
        enter!(V, || for y in 0..tile[0].len {
            add_ends(low.row_mut(y));
            low.row_mut(y).rotate_left(1);
        });
        return of_filtered(call, n, tile, [pixels.renamed(), low], parameters, is_needed);
    }
    let mut totals = Rows::<[V::Real; FEATURES]>::whole(tile[0].len, strip::<V>(tile) * V::N)?;
    enter!(V, || for y in 0..tile[0].len {
        for (totals, grads) in totals.row_mut(y).iter_mut().zip(&low.row(y)[1..]) {
            *totals = [total(grads[0]), total(grads[1]), total(grads[2]), total(grads[3])];
        }
    });
    of_filtered(call, n, tile, [pixels.folded::<V, _>()?, totals.folded::<V, _>()?], parameters, is_needed)
}

/// The same, from folded gradients of the filtered guide's pixels and of its cell means.
fn of_filtered<V: Lanes>(
    call: &Call<V>,
    n: usize,
    tile @ [down, across]: &Tile,
    [to_pixels, to_low]: [Features<V>; 2],
    mut to: Parameters<V>,
    is_needed: bool,
) -> Result<Found<V>> {
    let (rows, len, eps) = (down.raw_pixels(), strip::<V>(tile) * across.parts, call.parameters.guide_eps);
    // The tables have one more row above, and below, in which every gradient is 0.
    let table = || Rows::<Raw<V>>::whole(rows.end + 2, len + 2);
    let (mut colours, mut raw, mut fits, mut grads, mut to_means) =
        (Colours::new(call, n, tile)?, table()?, table()?, table()?, table()?);
    rows.clone().for_each(|y| colours.features(y, raw.row_mut(y + 1)));

    // A pixel's gradient is that of the averaged offsets. Along the pixel, it is that of the averaged slope.
    enter!(V, || for y in rows.start + 2..rows.end - 2 {
        let share = V::constant(1.0 / (down.parts * across.parts) as f64);
        let (row, to_low) = (grads.row_mut(y + 1), to_low.row(y / down.parts));
        for (x, (to_pixel, own)) in to_pixels.row(y).iter().zip(&raw.row(y + 1)[1..]).enumerate() {
            let mut grad = *to_pixel;
            for j in 0..FEATURES {
                grad[j] = grad[j].plus(share, to_low[x / across.parts][j]);
            }
            row[x + 1] = [grad[0], grad[1], grad[2], grad[3], dot(own, &grad)];
        }
        join_strips(row);
    });
    for y in rows.start + 2..rows.end {
        own_fits(raw.around(y), eps, fits.row_mut(y));
        of_own_fits(raw.around(y), grads.around(y), eps, to_means.row_mut(y));
    }

    let image_rows = span(rows.clone().flat_map(|y| colours.footprint(y).pixels));
    let patch = is_needed.then(|| Patch::new(n, [0..3, image_rows, colours.columns.clone()]));
    let (mut patch, mut to_raw) = (patch.transpose()?, Room::<[V; FEATURES]>::new(len + 1)?);
    let (mut to_colours, mut flat) = (Rows::<V>::whole(3, len + 1)?, Room::<V>::new(len + 1)?);
    for y in rows {
        colours.read(y);
        enter!(V, || {
            let (own, grads, to_raw) = (&raw.row(y + 1)[1..], &grads.row(y + 1)[1..], &mut *to_raw);
            means(
                to_means.around(y + 1),
                1.0,
                #[inline(always)]
                |x, to_mean: Raw<V>| {
                    for j in 0..FEATURES {
                        to_raw[x][j] = to_mean[j].plus(to_mean[FEATURES], own[x][j] + own[x][j]);
                    }
                },
            );
            means(
                fits.around(y + 1),
                1.0,
                #[inline(always)]
                |x, fit: Raw<V>| {
                    for j in 0..FEATURES {
                        to_raw[x][j] = to_raw[x][j].plus(fit[FEATURES], grads[x][j]);
                    }
                },
            );
            let mut rows = to_colours.around_mut(1).map(|row| row.as_chunks_mut::<2>().0);
            for (x, (colours, [a, b])) in colours.pairs().zip(to_raw.as_chunks::<2>().0).enumerate() {
                let grads = [Two(a[0], b[0]), Two(a[1], b[1]), Two(a[2], b[2]), Two(a[3], b[3])];
                for (row, Two(a, b)) in rows.iter_mut().zip(call.parameters.adjoint(&colours, grads, &mut to))
                {
                    row[x] = [a, b];
                }
            }
        });
        let Some(patch) = &mut patch else { continue };
        for colour in 0..3 {
            unfold(&to_colours.row(colour)[..len], values_mut(&mut flat));
            colours.spread(y, values(&flat), across.raw_pixels(), colour, patch);
        }
    }
    Ok((to, patch))
}

/// The adjoint of [`own_fits`], from the `grads` of their averages to those of the means that they are made from.
fn of_own_fits<V: Lanes>(raw: [&[Raw<V>]; 3], grads: [&[Raw<V>]; 3], eps: V::Real, row: &mut [Raw<V>]) {
    enter!(V, || {
        means(
            grads,
            1.0,
            #[inline(always)]
            |x, to_fit: Raw<V>| row[x + 1] = to_fit,
        );
        means(
            raw,
            1.0,
            #[inline(always)]
            |x, mean: Raw<V>| {
                let (to, [slope, growth]) = (&mut row[x + 1], kept(&mean, V::splat(eps)));
                let to_variance = growth * (to[FEATURES] - dot(to, &[mean[0], mean[1], mean[2], mean[3]]));
                for j in 0..FEATURES {
                    to[j] = to[j].minus(to[j], slope).minus(to_variance, mean[j] + mean[j]);
                }
                to[FEATURES] = to_variance;
            },
        );
        join_strips(row);
    })
}

/// Writes the image's gradient, from the `patches` of its colours.
pub fn to_image<V: Lanes>(
    host: &dyn Host,
    call: &Call<V>,
    patches: &[&Patch<V::Real>],
    to: &ViewMut,
) -> Result<()> {
    let (image, [batch, bands, _, height, width]) = (call.task.image, to.0.size);
    let finish = |[n, band, y]: [usize; 3], row: &mut [V], sums: &mut [f64; 2]| {
        let (standard, mut room) = (&call.standards(n)[band], Room::<V>::new(row.len())?);
        let pixels = row_of(&image.plane(n, band), y, 0..width, &mut room);
        let factor = if standard.is_flat { 0.0 } else { colours_of(band, bands).1 * standard.scale };
        let totals = enter!(V, || {
            let (most, mut totals) = (V::splat(call.parameters.deviations), [V::zeroed(); 2]);
            for (grad, pixels) in row.iter_mut().zip(pixels.chunks_exact(V::N)) {
                let value = standardised(V::load(pixels), standard);
                let size = value.max(V::zeroed() - value);
                *grad = (*grad * V::constant(factor)).if_above(most, size);
                totals = [totals[0] + *grad, totals[1].plus(*grad, value.if_above(most, size))];
            }
            totals
        });
        (0..2).for_each(|k| sums[k] += exact_total(&totals[k]));
        Ok(())
    };
    let sums = assemble::<V>(host, patches, &|band| colours_of(band, bands).0, &finish, to)?;

    // The samples also move the mean and the deviation.
    host.for_each(batch * bands, batch * bands / 8, &|plane| {
        let (n, band, [shift, stretch]) = (plane / bands, plane % bands, sums[plane]);
        let standard = &call.standards(n)[band];
        if standard.count == 0.0 || standard.is_flat {
            return Ok(());
        }
        for (y, row) in places(height).into_iter().zip(samples::<V::Real>(&image.plane(n, band))) {
            for (x, sample) in
                places(width).into_iter().zip(row).filter(|pair| standard.inliers.contains(&pair.1))
            {
                let change = (shift + stretch * (sample - standard.mean) * standard.scale) / standard.count;
                // SAFETY: each job has its own plane.
                unsafe { to.plane(n, band).set([0, y, x], to.0.plane(n, band).get([0, y, x]) - change) };
            }
        }
        Ok(())
    })
}
