//! The colour of a surface: a piece of a photograph, with its own tint and contrast.

use super::shape::Point;
use crate::io::Reader;
use crate::train::random::Random;
use std::path::Path;
use tch::Kind;
use tch_guided_filter::Result;
use tch_guided_filter::internal::bicubic;

pub type Colour = [f32; 3];

pub struct Texture {
    pixels: Vec<[u8; 3]>,
    height: usize,
    width: usize,
}

impl Texture {
    /// Reads a photograph, shrunk to at most `max_pixels`.
    pub fn read(path: &Path, reader: Reader, max_pixels: f64) -> Result<Self> {
        let picture = reader.read(path)?;
        let [height, width] = picture.extent();
        let shrink = (max_pixels / (height * width) as f64).sqrt().min(1.0);
        let size = [height, width].map(|len| ((len as f64 * shrink) as i64).max(2));
        let colour = picture.to_srgb()?.f_narrow(0, 0, 1)?.f_expand([1, 3, -1, -1], false)?;
        let levels = bicubic(&colour, size)?
            .f_nan_to_num(0.0, 1.0, 0.0)?
            .f_clamp(0, 1)?
            .f_mul_scalar(255)?
            .f_round()?
            .f_to_kind(Kind::Uint8)?;
        let bytes = Vec::<u8>::try_from(levels.f_permute([0, 2, 3, 1])?.f_flatten(0, -1)?)?;
        Ok(Self { pixels: bytes.as_chunks().0.to_vec(), height: size[0] as usize, width: size[1] as usize })
    }

    /// How much the colour changes around a point.
    fn activity(&self, [x, y]: Point) -> f32 {
        let around =
            [[9.0, 0.0], [0.0, 9.0], [-21.0, 0.0], [0.0, -21.0]].map(|[dx, dy]| self.at([x + dx, y + dy])[1]);
        around.iter().map(|green| (green - self.at([x, y])[1]).abs()).sum()
    }

    /// A bilinear sample, with the photograph mirrored at its edges.
    fn at(&self, [x, y]: Point) -> Colour {
        let fold = |at: f32, len: usize| {
            let last = (len - 1) as f32;
            let at = if (0.0..last).contains(&at) {
                at
            } else {
                (last - (at.rem_euclid(2.0 * last) - last).abs()).min(last - 0.01)
            };
            (at as usize, at - at as usize as f32)
        };
        let ((x, across), (y, down)) = (fold(x, self.width), fold(y, self.height));
        let corners =
            [0, 1, self.width, self.width + 1].map(|offset| self.pixels[y * self.width + x + offset]);
        std::array::from_fn(|channel| {
            let [a, b, c, d] = corners.map(|corner| f32::from(corner[channel]));
            mix(mix(a, b, across), mix(c, d, across), down) / 255.0
        })
    }
}

pub fn mix(a: f32, b: f32, share: f32) -> f32 {
    a + (b - a) * share
}

#[derive(Clone, Copy)]
pub struct Paint<'a> {
    texture: &'a Texture,
    /// The scene point that shows `origin` of the texture, in the colour `tint`.
    anchor: Point,
    origin: Point,
    origin_colour: Colour,
    /// The scaled sine and cosine of the texture's rotation.
    axes: (f32, f32),
    pub tint: Colour,
    contrast: f32,
}

impl<'a> Paint<'a> {
    pub fn new(random: &mut Random, textures: &'a [Texture], anchor: Point) -> Self {
        let mut spot = || {
            let texture = &textures[random.below(textures.len())];
            (texture, [texture.width, texture.height].map(|len| random.uniform(0.1, 0.9) * len as f32))
        };
        // Much of a photograph is sky or blur, so the busier of two spots is taken.
        let (first, second) = (spot(), spot());
        let (texture, origin) =
            if first.0.activity(first.1) > second.0.activity(second.1) { first } else { second };
        let angle = if random.chance(0.4) { 0.0 } else { random.uniform(0.0, std::f32::consts::TAU) };
        let (zoom, origin_colour) = (random.scale(0.6, 2.6), texture.at(origin));
        let (brightness, saturation) = (random.uniform(0.1, 0.85), random.scale(0.03, 0.4));
        let tint = if random.chance(0.4) {
            origin_colour
        } else {
            [0; 3].map(|_| (brightness + saturation * random.uniform(-1.0, 1.0)).clamp(0.02, 0.95))
        };
        let contrast = if random.chance(0.25) { random.scale(0.04, 0.4) } else { random.uniform(0.4, 1.3) };
        Self {
            texture,
            anchor,
            origin,
            origin_colour,
            axes: (angle.sin() * zoom, angle.cos() * zoom),
            tint,
            contrast,
        }
    }

    /// The same material, seen at another place.
    pub fn shifted(self, random: &mut Random) -> Self {
        Self { origin: self.origin.map(|at| at + random.normal() * 12.0), ..self }
    }

    pub fn at(&self, point: Point) -> Colour {
        let (x, y, (sin, cos)) = (point[0] - self.anchor[0], point[1] - self.anchor[1], self.axes);
        let texel = self.texture.at([self.origin[0] + cos * x - sin * y, self.origin[1] + sin * x + cos * y]);
        std::array::from_fn(|channel| {
            (self.tint[channel] + self.contrast * (texel[channel] - self.origin_colour[channel]))
                .clamp(0.0, 1.0)
        })
    }
}
