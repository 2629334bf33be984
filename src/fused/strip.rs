//! Rows in the kernels' layout, and the moves between it and an image.
//!
//! A row is cut into as many segments as a vector has lanes, and element `j` holds pixel `j` of
//! every segment. Neighbouring pixels are then neighbouring vectors, so a horizontal running sum is
//! one vector addition and one subtraction, with no shuffles. Each element is an array with one
//! vector for each plane, so that a loop walks a single stream of memory.

use super::grid::Axis;
use super::lanes::{Lanes, Quad, Sample, prefetch};
use bytemuck::Zeroable;
use std::ops::Range;

/// The columns that a tile reads.
#[derive(Clone, Copy)]
pub struct Strip {
    pub axis: Axis,
    /// The position of the first segment's first pixel.
    start: isize,
    /// The length of a segment, a multiple of four.
    pub len: usize,
}

impl Strip {
    pub fn new(axis: Axis, positions: Range<isize>, lanes: usize) -> Self {
        let len = positions.len().div_ceil(4 * lanes) * 4;
        // Spend the rounding on pixels inside the image, which load faster than the border.
        let excess = (len * lanes - positions.len()) as isize;
        let overhang = positions.end + excess - axis.len as isize;
        Self { axis, start: positions.start - overhang.min(excess).min(positions.start).max(0), len }
    }

    #[inline(always)]
    fn position(&self, lane: usize, element: usize) -> isize {
        self.start + (lane * self.len + element) as isize
    }

    /// Fills `table` with a function of the position.
    #[inline(always)]
    pub fn tabulate<V: Lanes>(&self, table: &mut [V], value: impl Fn(isize) -> f64) {
        for (element, vector) in table.iter_mut().enumerate() {
            for (lane, slot) in vector.lanes_mut().iter_mut().enumerate() {
                *slot = value(self.position(lane, element));
            }
        }
    }

    /// Copies an image row into one plane of `row`.
    #[inline(always)]
    pub fn load<V: Lanes, T: Sample, const S: usize>(&self, samples: &[T], row: &mut [[V; S]], plane: usize) {
        let blocks = row.as_chunks_mut::<4>().0;
        for (block, elements) in blocks.iter_mut().enumerate() {
            prefetch(
                samples.as_ptr().wrapping_offset(self.start).wrapping_add(samples.len() + block * 4 * V::N),
            );
            for group in 0..V::N / 4 {
                let mut quads = [V::Quad::zeroed(); 4];
                for (lane, quad) in quads.iter_mut().enumerate() {
                    let position = self.position(4 * group + lane, 4 * block);
                    *quad = T::load(match samples.get(position as usize..).and_then(<[T]>::first_chunk) {
                        Some(inside) => *inside,
                        None => self.border(samples, position),
                    });
                }
                let quads = V::Quad::transpose(quads);
                for k in 0..4 {
                    elements[k][plane].quads_mut()[group] = quads[k];
                }
            }
        }
    }

    #[cold]
    fn border<T: Sample>(&self, samples: &[T], position: isize) -> [T; 4] {
        std::array::from_fn(|k| {
            self.axis.pixel(position + k as isize).map_or(T::zeroed(), |pixel| samples[pixel])
        })
    }

    /// Copies, or with `ADD` adds, one plane of `row` to `samples`, which begin at column `first`.
    #[inline(always)]
    pub fn store<V: Lanes, T: Sample, const O: usize, const ADD: bool>(
        &self,
        row: &mut [[V; O]],
        plane: usize,
        samples: &mut [T],
        first: usize,
    ) {
        let blocks = row.as_chunks_mut::<4>().0;
        for (block, elements) in blocks.iter_mut().enumerate() {
            prefetch(samples.as_ptr().wrapping_add(self.axis.len + block * 4 * V::N));
            for group in 0..V::N / 4 {
                let mut quads = [V::Quad::zeroed(); 4];
                for k in 0..4 {
                    quads[k] = elements[k][plane].quads_mut()[group];
                }
                let quads = V::Quad::transpose(quads);
                for (lane, &quad) in quads.iter().enumerate() {
                    let offset = self.position(4 * group + lane, 4 * block) - first as isize;
                    if let Some(inside) = samples.get_mut(offset as usize..).and_then(<[T]>::first_chunk_mut)
                    {
                        *inside = T::store(if ADD { quad + T::load(*inside) } else { quad });
                    } else if offset > -4 && offset < samples.len() as isize {
                        store_edge(bytemuck::cast(quad), samples, offset, ADD);
                    }
                }
            }
        }
    }
}

#[cold]
fn store_edge<T: Sample>(values: [f64; 4], samples: &mut [T], offset: isize, add: bool) {
    for (k, value) in values.into_iter().enumerate() {
        if let Some(sample) = samples.get_mut((offset + k as isize) as usize) {
            *sample = T::from_f64(if add { value + sample.to_f64() } else { value });
        }
    }
}

/// Column sums of `K` planes, with a margin through which each segment sees its neighbours.
pub struct Sums<'a, V, const K: usize> {
    elements: &'a mut [[V; K]],
    radius: usize,
}

impl<'a, V: Lanes, const K: usize> Sums<'a, V, K> {
    /// `elements` must be `2 * radius + 1` longer than a row.
    #[inline(always)]
    pub fn new(elements: &'a mut [[V; K]], radius: usize) -> Self {
        Self { elements, radius }
    }

    #[inline(always)]
    pub fn columns(&mut self) -> &mut [[V; K]] {
        let end = self.elements.len() - self.radius;
        &mut self.elements[self.radius + 1..end]
    }

    /// The window before the first, then the columns that enter and leave as it slides.
    #[inline(always)]
    pub fn windows(&mut self) -> ([V; K], &[[V; K]], &[[V; K]]) {
        let (radius, side) = (self.radius, 2 * self.radius + 1);
        let len = self.elements.len() - side;
        let elements = &mut *self.elements;
        // Going outwards lets a margin longer than a segment copy from itself.
        for j in (0..=radius).rev() {
            for k in 0..K {
                elements[j][k] = elements[j + len][k].shift_up();
            }
        }
        for j in radius + 1..side {
            for k in 0..K {
                elements[j + len][k] = elements[j][k].shift_down();
            }
        }
        let mut window = [V::zeroed(); K];
        for element in &elements[..side] {
            for k in 0..K {
                window[k] = window[k] + element[k];
            }
        }
        (window, &elements[side..], &elements[..len])
    }
}

/// Moves `window` one pixel on, and returns it times `scale`.
#[inline(always)]
pub fn slide<V: Lanes, const K: usize>(
    window: &mut [V; K],
    enters: &[V; K],
    leaves: &[V; K],
    scale: V,
) -> [V; K] {
    let mut scaled = [V::zeroed(); K];
    for k in 0..K {
        window[k] = window[k] + (enters[k] - leaves[k]);
        scaled[k] = window[k] * scale;
    }
    scaled
}
