//! Outlines, as signed distances in pixels: negative inside.

use crate::train::random::Random;
use std::f32::consts::{PI, TAU};

pub type Point = [f32; 2];

/// Smooth noise of about unit size: a few plane waves.
pub struct Waves([[f32; 3]; 3]);

impl Waves {
    pub fn new(random: &mut Random, wavelength: f32) -> Self {
        Self(std::array::from_fn(|_| {
            let ((sin, cos), frequency) =
                (random.uniform(0.0, TAU).sin_cos(), random.scale(0.6, 1.7) / wavelength);
            [cos * frequency, sin * frequency, random.uniform(0.0, 1.0)]
        }))
    }

    pub fn at(&self, [x, y]: Point) -> f32 {
        // Two parabolas are sine enough, and much cheaper.
        let wave = |turns: f32| {
            let turns = turns + 1024.0;
            let phase = turns - (turns as i32) as f32 - 0.5;
            phase * (8.0 - 16.0 * phase.abs())
        };
        0.6 * self.0.iter().map(|[u, v, phase]| wave(u * x + v * y + phase)).sum::<f32>()
    }
}

enum Outline {
    Ellipse(Point),
    /// Half-planes, each a normal and a distance.
    Polygon(Vec<[f32; 3]>),
    /// A curved, tapering rod: stems, legs, cables, leaves.
    Stroke {
        length: f32,
        width: f32,
        taper: f32,
        bend: f32,
    },
    /// Bars or a lattice inside a box.
    Grid {
        extent: Point,
        spacing: Point,
        width: f32,
    },
    /// Islands and holes inside a disc: foliage.
    Patches {
        radius: f32,
        noise: Waves,
        wavelength: f32,
    },
}

pub struct Shape {
    pub centre: Point,
    /// Nothing of the shape lies further than this from its centre.
    pub reach: f32,
    /// About half the shape's narrowest width.
    pub thickness: f32,
    rotation: (f32, f32),
    outline: Outline,
    /// Half the width of the rim, if the shape is hollow.
    rim: Option<f32>,
    /// Waves in the outline, and their height.
    wobble: Option<(Waves, f32)>,
}

impl Shape {
    pub fn new(random: &mut Random, centre: Point, size: f32) -> Self {
        let narrow = size * random.scale(0.25, 1.0);
        let (mut angle, mut rim, mut wobbles) = (random.uniform(0.0, TAU), None, 0.25);
        let upright = |random: &mut Random| random.below(2) as f32 * PI / 2.0 + random.normal() * 0.1;
        let (outline, reach, thickness) = match random.below(20) {
            0..6 => {
                wobbles = 0.8;
                rim = random.chance(0.12).then(|| random.scale(0.8, 5.0));
                (Outline::Ellipse([size, narrow]), size, narrow)
            }
            6..10 => {
                angle = if random.chance(0.6) { upright(random) } else { angle };
                let skew = random.scale(0.01, 0.25);
                let side = |k: usize| {
                    let (sin, cos) = (k as f32 * PI / 2.0 + random.normal() * skew).sin_cos();
                    [cos, sin, [size, narrow][k % 2]]
                };
                (Outline::Polygon((0..4).map(side).collect()), 2.0 * size, narrow)
            }
            10..12 => {
                let sides = 3 + random.below(4);
                let side = |k: usize| {
                    let (sin, cos) =
                        ((k as f32 + random.uniform(-0.15, 0.15)) * TAU / sides as f32).sin_cos();
                    [cos, sin, narrow * random.uniform(0.5, 1.0)]
                };
                (Outline::Polygon((0..sides).map(side).collect()), 3.0 * narrow, 0.7 * narrow)
            }
            12..18 => {
                angle = if random.chance(0.3) { upright(random) } else { angle };
                let (length, width) = (1.5 * size + 8.0, random.scale(0.8, 9.0));
                let bend = if random.chance(0.5) { random.normal() * 0.3 / length } else { 0.0 };
                let taper = if random.chance(0.5) { random.uniform(0.0, 1.0) } else { 0.0 };
                (Outline::Stroke { length, width, taper, bend }, 1.5 * length + 2.0 * width, width)
            }
            18 => {
                angle = if random.chance(0.6) { upright(random) } else { angle };
                let gap = random.scale(9.0, 40.0);
                let width = gap * random.uniform(0.08, 0.3);
                (
                    Outline::Grid {
                        extent: [size, narrow],
                        spacing: [gap, gap * random.scale(1.0, 6.0)],
                        width,
                    },
                    1.5 * size,
                    width,
                )
            }
            _ => {
                let wavelength = random.scale(14.0, 70.0);
                wobbles = 0.8;
                (
                    Outline::Patches { radius: size, noise: Waves::new(random, wavelength), wavelength },
                    size,
                    wavelength / 5.0,
                )
            }
        };
        let wobble = random.chance(wobbles).then(|| {
            let wavelength = (thickness * random.scale(0.6, 4.0)).max(7.0);
            (Waves::new(random, wavelength), (wavelength * random.uniform(0.03, 0.14)).min(0.5 * thickness))
        });
        let reach = reach + rim.unwrap_or(0.0) + wobble.as_ref().map_or(0.0, |(_, height)| 2.0 * height);
        Self {
            centre,
            reach,
            thickness: rim.unwrap_or(thickness),
            rotation: angle.sin_cos(),
            outline,
            rim,
            wobble,
        }
    }

    /// The distance from the outline, which is only rough beyond `margin` outside it.
    pub fn distance(&self, point: Point, margin: f32) -> f32 {
        let (dx, dy, (sin, cos)) = (point[0] - self.centre[0], point[1] - self.centre[1], self.rotation);
        let (x, y) = (cos * dx + sin * dy, cos * dy - sin * dx);
        let norm = |a: f32, b: f32| (a * a + b * b).sqrt();
        let distance = match &self.outline {
            Outline::Ellipse([a, b]) => {
                let level = norm(x / a, y / b).max(1e-6);
                level * (level - 1.0) / norm(x / (a * a), y / (b * b)).max(1e-9)
            }
            Outline::Polygon(sides) => {
                sides.iter().map(|[u, v, offset]| u * x + v * y - offset).fold(f32::MIN, f32::max)
            }
            Outline::Stroke { length, width, taper, bend } => {
                let along = x.clamp(-length, *length);
                let across = (y - bend * along * along) / norm(1.0, 2.0 * bend * along);
                norm(x - along, across) - width * (1.0 - taper * along / length)
            }
            Outline::Grid { extent, spacing, width } => {
                let bar = |at: f32, spacing: f32| {
                    ((at.abs() / spacing - (at.abs() / spacing) as i32 as f32) - 0.5).abs() * spacing - width
                };
                bar(x, spacing[0]).min(bar(y, spacing[1])).max(x.abs() - extent[0]).max(y.abs() - extent[1])
            }
            Outline::Patches { radius, noise, wavelength } => {
                (noise.at(point) * wavelength / 4.0).max(norm(x, y) - radius)
            }
        };
        // Beyond its reach a shape is not drawn, so it must end there.
        let distance = self.rim.map_or(distance, |rim| distance.abs() - rim).max(norm(x, y) - self.reach);
        match &self.wobble {
            Some((waves, height)) if distance < margin + 2.0 * height => distance + height * waves.at(point),
            _ => distance,
        }
    }
}
