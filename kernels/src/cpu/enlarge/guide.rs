//! A tile's part of the guide: the image's colours, the network, the guide's own filter, and the windows.

use super::fit::{Window, nine};
use super::network::{FEATURES, Raw};
use super::patches::Patch;
use super::resampling::{Fold, Footprint};
use super::rows::{Laning, Rows, join_strips, means};
use super::standards::{Standard, colours_of};
use super::tiles::{Call, Side, Tile, span};
use super::vectors::{by_lane, dot, padded, values, values_mut};
use crate::Result;
use crate::cpu::hints::prefetch;
use crate::cpu::lanes::{Lanes, Real, Two, enter};
use crate::cpu::planes::Plane;
use crate::cpu::sample::Sample;
use crate::cpu::scratch::Room;
use crate::heap::table;
use std::ops::Range;

/// The cells in each strip of a tile's folded rows.
pub fn strip<V: Lanes>(tile: &Tile) -> usize {
    tile[1].len.div_ceil(V::N)
}

/// These `columns` of a row, and anything after them up to a whole vector. They are copied to `room` only if need be.
#[inline(always)]
pub fn row_of<'a, V: Lanes>(
    plane: &Plane<'a>,
    y: usize,
    columns: Range<usize>,
    room: &'a mut [V],
) -> &'a [V::Real] {
    let len = columns.len().next_multiple_of(V::N);
    if columns.start + len <= plane.size[2]
        && let Some(row) = plane.run(y, columns.start..columns.start + len)
    {
        return row;
    }
    plane.read_run::<V, _>(y, columns.start, &mut values_mut(room)[..columns.len()]);
    &values(room)[..len]
}

/// How many deviations a pixel lies from the mean, or NaN if it is not finite.
#[inline(always)]
#[allow(clippy::eq_op, reason = "the difference is NaN for infinity")]
pub fn standardised<V: Lanes>(pixel: V, standard: &Standard) -> V {
    (pixel - pixel).plus(pixel - V::constant(standard.mean), V::constant(standard.scale))
}

/// The three colours of a tile, a row of the guide at a time.
pub struct Colours<'a, V: Lanes> {
    call: &'a Call<'a, V>,
    n: usize,
    down: &'a Side,
    /// For each column of the guide, and the image's columns that those cover.
    footprints: Vec<Footprint>,
    pub columns: Range<usize>,
    fold: Fold<V>,
    pixels: Room<V>,
    sums: Rows<V>,
    /// The row that was read last, folded. One more vector makes its length even.
    rows: Rows<V>,
    len: usize,
}

impl<'a, V: Lanes> Colours<'a, V> {
    pub fn new(call: &'a Call<V>, n: usize, tile @ [down, across]: &'a Tile) -> Result<Self> {
        let (len, samples, raw) =
            (strip::<V>(tile) * across.parts, call.grid.guide_in_image[1], across.raw_pixels());
        let footprint = |x: usize| Footprint::new(samples, across.pixel(x.clamp(raw.start, raw.end - 1)));
        let footprints = table(len * V::N, footprint)?;
        let columns = span(footprints.iter().flat_map(|each| [each.pixels.start, each.pixels.end - 1]));
        let run =
            |x: usize| footprints[x].pixels.start - columns.start..footprints[x].pixels.end - columns.start;
        let fold = if samples.is_identity() {
            Fold::copies(len, |x| run(x.min(footprints.len() - 1)).start)?
        } else {
            Fold::sums(len, &table(footprints.len(), run)?, |x, at| footprints[x].weight(columns.start + at))?
        };
        let room = padded::<V>(columns.len());
        let (pixels, sums, rows) = (Room::new(room)?, Rows::whole(3, room)?, Rows::whole(3, len + 1)?);
        Ok(Self { call, n, down, footprints, columns, fold, pixels, sums, rows, len })
    }

    pub fn footprint(&self, y: usize) -> Footprint {
        Footprint::new(self.call.grid.guide_in_image[0], self.down.pixel(y))
    }

    pub fn read(&mut self, y: usize) {
        let (Call { task, parameters, .. }, footprint) = (self.call, self.footprint(y));
        self.sums.clear();
        for (band, standard) in self.call.standards(self.n).iter().enumerate() {
            let (plane, (colours, share)) =
                (task.image.plane(self.n, band), colours_of(band, task.image.size[1]));
            for y in footprint.pixels.clone() {
                let pixels = row_of(&plane, y, self.columns.clone(), &mut self.pixels);
                for colour in colours.clone() {
                    let (sums, weight) = (self.sums.row_mut(colour), share * footprint.weight(y));
                    add_row(
                        pixels,
                        plane.address(y + 1, self.columns.start),
                        standard,
                        parameters.deviations,
                        weight,
                        sums,
                    );
                }
            }
        }
        for colour in 0..3 {
            self.fold.apply(values(self.sums.row(colour)), &mut self.rows.row_mut(colour)[..self.len]);
        }
    }

    /// The adjoint of that for one colour, from the `grads` of these `pixels` of row `y`.
    pub fn spread(
        &mut self,
        y: usize,
        grads: &[V::Real],
        pixels: Range<usize>,
        colour: usize,
        patch: &mut Patch<V::Real>,
    ) {
        let (down, row) = (self.footprint(y), &mut values_mut(&mut self.pixels)[..self.columns.len()]);
        row.fill(Real::of(0.0));
        for (footprint, &grad) in self.footprints[pixels.clone()].iter().zip(&grads[pixels]) {
            for x in footprint.pixels.clone() {
                row[x - self.columns.start] =
                    row[x - self.columns.start] + grad * Real::of(footprint.weight(x));
            }
        }
        for y in down.pixels.clone() {
            let weight = V::Real::of(down.weight(y));
            patch
                .row_mut(colour, y)
                .iter_mut()
                .zip(&*row)
                .for_each(|(sum, &grad)| *sum = *sum + grad * weight);
        }
    }

    /// The colours of the row that was read last, two vectors at a time.
    #[inline(always)]
    pub fn pairs(&self) -> impl Iterator<Item = [Two<V>; 3]> {
        let [red, green, blue] = self.rows.around(1).map(|row| row.as_chunks::<2>().0);
        red.iter().zip(green).zip(blue).map(
            #[inline(always)]
            |((red, green), blue)| [Two(red[0], red[1]), Two(green[0], green[1]), Two(blue[0], blue[1])],
        )
    }

    /// Reads row `y`, and gives it to the network.
    pub fn features(&mut self, y: usize, row: &mut [Raw<V>]) {
        self.read(y);
        enter!(V, || {
            for (colours, to) in self.pairs().zip(row[1..].as_chunks_mut::<2>().0) {
                let (features, _) = self.call.parameters.features(&colours);
                for map in 0..=FEATURES {
                    Two(to[0][map], to[1][map]) = features[map];
                }
            }
            join_strips(row);
        })
    }
}

/// Adds `pixels` to `sums`, standardised and limited to so many `deviations`. Those that are not finite add nothing.
/// It hints at the row below, given its address and the bytes of a step.
fn add_row<V: Lanes>(
    pixels: &[V::Real],
    (mut ahead, step): (*const u8, usize),
    standard: &Standard,
    deviations: V::Real,
    weight: f64,
    sums: &mut [V],
) {
    let standard = standard.clone();
    enter!(V, move || {
        let (most, weight) = (V::splat(deviations), V::constant(weight));
        let (least, any) = (V::zeroed() - most, V::constant(f64::NEG_INFINITY));
        for (sum, pixels) in sums.iter_mut().zip(pixels.chunks_exact(V::N)) {
            let limited = most.min(least.max(standardised(V::load(pixels), &standard)));
            *sum = sum.plus(weight, limited.if_above(limited, any));
            prefetch(ahead);
            ahead = ahead.wrapping_add(V::N * step);
        }
    })
}

/// The guide's own fit in a window with these `means`: how much of a pixel it keeps, and how that grows with the variance.
#[inline(always)]
pub fn kept<V: Lanes>(means: &Raw<V>, eps: V) -> [V; 2] {
    let variance = means[FEATURES] - dot(means, &[means[0], means[1], means[2], means[3]]);
    let share = (variance + eps).recip();
    [variance * share, eps * share * share]
}

/// Fills a row with the offsets of those fits, and then their slope.
pub fn own_fits<V: Lanes>(raw: [&[Raw<V>]; 3], eps: V::Real, fits: &mut [Raw<V>]) {
    enter!(V, || {
        means(
            raw,
            1.0,
            #[inline(always)]
            |x, mut fit: Raw<V>| {
                [fit[FEATURES], _] = kept(&fit, V::splat(eps));
                for j in 0..FEATURES {
                    fit[j] = fit[j].minus(fit[j], fit[FEATURES]);
                }
                fits[x + 1] = fit;
            },
        );
        join_strips(fits);
    })
}

/// The filtered guide and its windows, in the rows and columns of a tile's tables.
pub struct Guide<V: Lanes, L: Laning<V>> {
    pub pixels: Rows<[L::Shared; FEATURES]>,
    pub windows: Rows<Window<L::Shared>>,
}

impl<V: Lanes, L: Laning<V>> Guide<V, L> {
    pub fn new(call: &Call<V>, n: usize, tile: &Tile) -> Result<Self> {
        let pixels = filtered(call, n, tile)?;
        let windows = windows(call, tile, &pixels)?;
        Ok(if L::IS_FOLDED {
            Self { pixels: pixels.renamed(), windows: windows.renamed() }
        } else {
            Self { pixels: pixels.unfolded::<V, _>()?, windows: windows.unfolded::<V, _>()? }
        })
    }
}

fn filtered<V: Lanes>(call: &Call<V>, n: usize, tile: &Tile) -> Result<Rows<[V; FEATURES]>> {
    let (rows, len) = (tile[0].raw_pixels(), strip::<V>(tile) * tile[1].parts);
    let (mut colours, mut pixels) =
        (Colours::new(call, n, tile)?, Rows::<[V; FEATURES]>::stale(rows.end - 2, len)?);
    let (mut raw, mut fits) = (Rows::last(4, len + 2)?, Rows::last(4, len + 2)?);
    for y in rows.clone() {
        colours.features(y, raw.row_mut(y));
        if y >= rows.start + 2 {
            own_fits(raw.around(y - 1), call.parameters.guide_eps, fits.row_mut(y - 1));
        }
        if y >= rows.start + 4 {
            let (own, to) = (&raw.row(y - 2)[1..], pixels.row_mut(y - 2));
            enter!(V, || means(
                fits.around(y - 2),
                1.0,
                #[inline(always)]
                |x, fit: Raw<V>| (0..FEATURES).for_each(
                    #[inline(always)]
                    |j| to[x][j] = fit[j].plus(fit[FEATURES], own[x][j])
                )
            ));
        }
    }
    Ok(pixels)
}

fn windows<V: Lanes>(call: &Call<V>, tile: &Tile, pixels: &Rows<[V; FEATURES]>) -> Result<Rows<Window<V>>> {
    let ([down, across], len) = (tile, strip::<V>(tile));
    let (mut low, mut windows) =
        (Rows::<[V; FEATURES]>::whole(down.len, len + 2)?, Rows::stale(down.len, len)?);
    let (area, eps) = ((down.parts * across.parts) as f64, call.parameters.eps());
    let is_inside = |side: &Side, cell: usize| V::Real::of(side.is_inside(cell).into());
    let columns = table(len, |x| by_lane::<V>(|lane| is_inside(across, lane * len + x)))?;
    enter!(V, || {
        for y in down.around(2) {
            let row = low.row_mut(y);
            for y in y * down.parts..(y + 1) * down.parts {
                for (to, pixels) in row[1..].iter_mut().zip(pixels.row(y).chunks_exact(across.parts)) {
                    for pixel in pixels {
                        for j in 0..FEATURES {
                            to[j] = to[j].plus(pixel[j], V::constant(1.0 / area));
                        }
                    }
                }
            }
            join_strips(row);
        }
        let eps =
            [V::constant(eps[0].0), V::constant(eps[1].0), V::constant(eps[2].0), V::constant(eps[3].0)];
        let (flat, most) = (V::constant(call.parameters.flat.to_f64()), V::constant(1.0 - 1.0 / area));
        for y in down.around(1) {
            let (rows, down) = (low.around(y), V::splat(is_inside(down, y)));
            for (x, window) in windows.row_mut(y).iter_mut().enumerate() {
                *window = Window::new(nine(rows, x), [columns[x], down], &eps, flat, most);
            }
        }
    });
    Ok(windows)
}
