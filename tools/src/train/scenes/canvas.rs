//! Draws objects into a photograph and its depth map, with the flaws of real pairs.

use super::paint::{Colour, Paint, Texture, mix};
use super::shape::{Point, Shape, Waves};
use crate::train::random::Random;

/// The nearness of an object at each point: a sloped plane, perhaps rounded or folded.
struct Surface {
    anchor: Point,
    level: f32,
    slope: Point,
    /// The height and the width of the rounding at the outline.
    bulge: (f32, f32),
    /// Folds, their height, and how strongly they shade.
    folds: Option<(Waves, f32, f32)>,
}

impl Surface {
    fn new(random: &mut Random, anchor: Point, level: f32, thickness: f32) -> Self {
        let steepness = random.scale(1e-4, 1.6e-3);
        let rounding = (thickness * random.scale(0.3, 1.0)).min(40.0);
        let bulge = if random.chance(0.55) { rounding * random.scale(2e-4, 1.6e-3) } else { 0.0 };
        let folds = random.chance(0.3).then(|| {
            let wavelength = random.scale(15.0, 120.0);
            (
                Waves::new(random, wavelength),
                wavelength * random.scale(3e-5, 3e-4),
                random.uniform(-0.15, 0.15),
            )
        });
        Self {
            anchor,
            level,
            slope: [random.normal() * steepness, random.normal() * steepness],
            bulge: (bulge, rounding),
            folds,
        }
    }

    fn in_style(self, style: Style) -> Self {
        if style.is_flat {
            return Self { slope: [0.0; 2], bulge: (0.0, 1.0), folds: None, ..self };
        }
        Self { slope: self.slope.map(|slope| slope * style.steepness), ..self }
    }

    /// The nearness and the shading at `point`, which is `inside` pixels within the outline.
    fn at(&self, point: Point, inside: f32) -> (f32, f32) {
        let plane = self.level
            + self.slope[0] * (point[0] - self.anchor[0])
            + self.slope[1] * (point[1] - self.anchor[1]);
        let rim = 1.0 - (inside / self.bulge.1).clamp(0.0, 1.0);
        let (fold, fold_shade) = self.folds.as_ref().map_or((0.0, 0.0), |(waves, height, shade)| {
            let wave = waves.at(point);
            (wave * height, wave * shade)
        });
        let rim_shade = if self.bulge.0 > 0.0 { 0.25 * rim * rim } else { 0.0 };
        (plane + self.bulge.0 * (1.0 - rim * rim).sqrt() + fold, 1.0 + fold_shade - rim_shade)
    }
}

/// What sets one scene apart, besides chance.
#[derive(Clone, Copy)]
pub struct Style {
    /// Above 1, the objects are larger and fewer.
    pub zoom: f32,
    /// From 0 to 1: how much further the depth's edges stray from those of the photograph.
    pub looseness: f32,
    /// Whether every surface faces the camera, so that its depth is one value.
    pub is_flat: bool,
    /// Whether objects have plain colours and exact outlines, as in a rendering or a test chart.
    pub is_plain: bool,
    /// The share of the shapes that are prints, with no depth of their own.
    pub prints: f32,
    /// The share of the solid shapes that the photograph does not show.
    pub unseen: f32,
    /// Above 1, surfaces slope more.
    pub steepness: f32,
    /// How much nearer the background comes with each row, as the ground does.
    pub ground: f32,
}

impl Default for Style {
    fn default() -> Self {
        Self {
            zoom: 1.0,
            looseness: 0.0,
            is_flat: false,
            is_plain: false,
            prints: 0.22,
            unseen: 0.0,
            steepness: 1.0,
            ground: 0.0,
        }
    }
}

pub struct Canvas<'a> {
    style: Style,
    pub colour: Vec<Colour>,
    /// Nearness, like disparity, mostly within [0, 1].
    pub depth: Vec<f32>,
    side: usize,
    textures: &'a [Texture],
    random: Random,
    last_paint: Paint<'a>,
    /// The width of a colour edge, in pixels.
    blur: f32,
    /// How far the photograph is shifted against the depth.
    shift: Point,
    /// How far depth edges stray from the true outline, in pixels.
    raggedness: f32,
    /// The width of a depth edge. Most sensors give none.
    depth_blur: f32,
}

impl<'a> Canvas<'a> {
    /// The furthest that a shadow falls from its object.
    const SHADOW: f32 = 8.0;

    pub fn render(mut random: Random, textures: &'a [Texture], side: usize, style: Style) -> Self {
        let Style { zoom, looseness, .. } = style;
        let centre = [side as f32 / 2.0; 2];
        let (paint, mut wall) = (
            Paint::new(&mut random, textures, centre),
            Surface::new(&mut random, centre, 0.2, 1.0).in_style(style),
        );
        wall.slope[1] += style.ground;
        let misregistration = if random.chance(0.1) { 1.0 } else { 0.3 };
        let mut canvas = Self {
            colour: Vec::new(),
            depth: Vec::new(),
            side,
            textures,
            last_paint: paint,
            blur: random.uniform(1.1, 2.4),
            shift: [0; 2].map(|_| random.normal() * misregistration),
            raggedness: random.scale(0.08, 0.6) * (1.0 + looseness),
            style,
            depth_blur: if random.chance(0.15) { random.uniform(0.7, 1.5) } else { 1e-3 },
            random,
        };
        if style.is_plain {
            (canvas.shift, canvas.raggedness, canvas.depth_blur) = ([0.0; 2], 0.0, 1e-3);
            canvas.blur = canvas.random.scale(0.01, 1.0);
        }
        for point in (0..side * side).map(|index| [(index % side) as f32, (index / side) as f32]) {
            let (depth, shade) = wall.at(point, f32::MAX);
            canvas.depth.push(depth);
            canvas
                .colour
                .push(paint.at(if style.is_plain { centre } else { point }).map(|value| value * shade));
        }
        let area = ((side + 32) as f32 / 128.0 / zoom).powi(2);
        for _ in 0..(canvas.random.scale(4.0, 16.0) * area).ceil() as usize {
            canvas.add_group(zoom);
        }
        canvas.expose();
        canvas
    }

    /// One object, or a cluster of one material such as a plant.
    fn add_group(&mut self, zoom: f32) {
        let random = &mut self.random;
        let centre = [0; 2].map(|_| random.uniform(-16.0, self.side as f32 + 16.0));
        let [x, y] = centre.map(|at| (at.max(0.0) as usize).min(self.side - 1));
        let (behind, behind_colour) = (self.depth[y * self.side + x], self.colour[y * self.side + x]);
        let mut paint = Paint::new(random, self.textures, centre);
        match random.below(10) {
            0 => paint = self.last_paint.shifted(random),
            1 | 2 => paint.tint = behind_colour.map(|value| value + random.normal() * 0.04),
            _ => {}
        }
        let level =
            if random.chance(0.5) { behind + random.scale(0.01, 0.3) } else { random.uniform(0.2, 0.65) };
        let (size, printed) = (random.scale(5.0, 70.0) * zoom, random.chance(self.style.prints));
        let members = if size < 30.0 && random.chance(0.25) { 2 + random.below(4) } else { 1 };
        for member in 0..members {
            let random = &mut self.random;
            let scatter = if member == 0 { 0.0 } else { random.uniform(0.5, 1.2) };
            let centre = centre.map(|at| at + random.normal() * size * scatter);
            let (shape, level) =
                (Shape::new(random, centre, size), level + random.normal() * 0.025 * scatter);
            let surface = Surface::new(random, centre, level, shape.thickness).in_style(self.style);
            paint = paint.shifted(random);
            self.draw(&shape, &paint, (!printed).then_some(&surface), behind);
        }
        self.last_paint = paint;
    }

    /// Draws a solid object or, without a surface, a print on whatever lies at nearness `behind`.
    fn draw(&mut self, shape: &Shape, paint: &Paint, surface: Option<&Surface>, behind: f32) {
        let random = &mut self.random;
        // Stereo and hole filling make near objects a little too large.
        let swelling = 0.15 + random.normal() * (0.2 + 0.5 * self.raggedness) + 0.6 * self.style.looseness;
        let (wavelength, shadow_width) = (random.scale(4.0, 25.0), random.uniform(2.0, Self::SHADOW));
        let (ragged, brightness) = (Waves::new(random, wavelength), random.uniform(0.88, 1.12));
        let shadow = if random.chance(0.5) { random.uniform(0.0, 0.45) } else { 0.0 };
        let (swelling, shadow) = if self.style.is_plain { (0.0, 0.0) } else { (swelling, shadow) };
        let is_unseen = self.style.unseen > 0.0 && surface.is_some() && random.chance(self.style.unseen);
        let span = |at: f32| {
            (at - shape.reach - Self::SHADOW).max(0.0) as usize
                ..((at + shape.reach + Self::SHADOW).max(0.0) as usize).min(self.side)
        };
        let coverage = |distance: f32, width: f32| (0.5 - distance / width).clamp(0.0, 1.0);

        for (y, x) in span(shape.centre[1]).flat_map(|y| span(shape.centre[0]).map(move |x| (y, x))) {
            let (point, index) = ([x as f32, y as f32], y * self.side + x);
            let distance = shape.distance(point, Self::SHADOW);
            if distance > Self::SHADOW {
                continue;
            }
            let near_edge = distance.abs() < 4.0;
            let seen = if near_edge {
                shape.distance([point[0] + self.shift[0], point[1] + self.shift[1]], Self::SHADOW)
            } else {
                distance
            };
            let (mut darkening, mut shade) = (0.0, 1.0);
            if let Some(surface) = surface {
                let nearness;
                (nearness, shade) = surface.at(point, -distance);
                if nearness <= self.depth[index] {
                    continue;
                }
                darkening = shadow
                    * (1.0 - distance / shadow_width).clamp(0.0, 1.0).powi(2)
                    * ((nearness - self.depth[index]) * 50.0).min(1.0);
                let stray = if near_edge { self.raggedness * ragged.at(point) - swelling } else { 0.0 };
                self.depth[index] =
                    mix(self.depth[index], nearness, coverage(distance + stray, self.depth_blur));
            } else if (self.depth[index] - behind).abs() > 0.04 {
                continue;
            }
            if is_unseen {
                continue;
            }
            let alpha = coverage(seen, self.blur);
            let own = if alpha > 0.0 {
                paint.at(if self.style.is_plain { shape.centre } else { point })
            } else {
                [0.0; 3]
            };
            for (value, own) in self.colour[index].iter_mut().zip(own) {
                *value = mix(*value * (1.0 - darkening), own * shade * brightness, alpha);
            }
        }
    }

    /// The camera's gain and noise, and the depth sensor's steps.
    fn expose(&mut self) {
        let random = &mut self.random;
        let (gain, noise) = (random.uniform(0.55, 1.15), random.scale(0.001, 0.02));
        let noise = if self.style.is_plain && random.chance(0.6) { 0.0 } else { noise };
        for value in self.colour.as_flattened_mut() {
            *value = (*value * gain + random.normal() * noise).clamp(0.0, 1.0);
        }
        if random.chance(0.5) {
            let levels = random.scale(200.0, 600.0);
            self.depth.iter_mut().for_each(|depth| *depth = (*depth * levels).round() / levels);
        }
    }
}
