//! The depth maps that a model is scored on, and the plain way to enlarge each.

use super::camera::fields::{blur, drawn};
use super::random::{Random, Stream};
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{bicubic, crop, extent};

/// How the input of a depth model is made from the true depth. "Shrunk" is by antialiased bicubic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Degradation {
    /// Shrunk by 8, or by the model's own scale if it has one.
    Clean,
    /// Every 8th pixel, from (4, 4).
    Point,
    /// Blurred by a Gaussian with a σ of 8 pixels, then shrunk by 8.
    Soft,
    /// Shrunk by 4, with Gaussian noise whose σ is 3/255 of the peak.
    Noisy,
    /// Moved 2 pixels down and 3 left, then shrunk by 8.
    Shifted,
    /// Full size, with a random 2% of the pixels known.
    Sparse,
}

impl Degradation {
    /// Every degradation.
    pub const ALL: &[Self] =
        &[Self::Clean, Self::Point, Self::Soft, Self::Noisy, Self::Shifted, Self::Sparse];

    /// The name that the command line knows it by.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::Point => "point",
            Self::Soft => "soft",
            Self::Noisy => "noisy",
            Self::Shifted => "shifted",
            Self::Sparse => "sparse",
        }
    }

    /// The input for pair number `index`, whose `depth` has no holes and sides that 16 divides.
    pub(super) fn apply(self, depth: &Tensor, peak: f64, clean_scale: i64, index: u64) -> Result<Tensor> {
        let ([height, width], mut random) = (extent(depth), Random::new(0, Stream::Sample, index));
        let shrink = |depth: &Tensor, scale: i64| bicubic(depth, [height / scale, width / scale]);
        Ok(match self {
            Self::Clean => shrink(depth, clean_scale)?,
            Self::Point => depth.f_slice(2, 4, None, 8)?.f_slice(3, 4, None, 8)?,
            Self::Soft => shrink(&blur(depth, 8.0)?, 8)?,
            Self::Noisy => {
                let noise =
                    drawn([height / 4, width / 4], || random.gaussian())?.f_to_device(depth.device())?;
                shrink(depth, 4)?.f_add(&noise.f_mul_scalar(3.0 * peak / 255.0)?)?
            }
            Self::Shifted => {
                shrink(&crop(&depth.f_replication_pad2d([0, 3, 2, 0])?, [0, 3], [height, width])?, 8)?
            }
            Self::Sparse => {
                let lots =
                    drawn([height, width], || random.uniform(0.0, 1.0))?.f_to_device(depth.device())?;
                depth.f_masked_fill(&lots.f_ge(0.02)?, f64::NAN)?
            }
        })
    }
}

/// Linear interpolation over the Delaunay triangulation of the finite pixels of one map. Pixels
/// outside it stay NaN.
pub fn triangulated(sparse: &Tensor) -> Result<Tensor> {
    let width = extent(sparse)[1] as usize;
    let mut depth = Vec::<f32>::try_from(sparse.f_flatten(0, -1)?)?;
    let known: Vec<_> = (0..depth.len()).filter(|&index| depth[index].is_finite()).collect();
    let place = |index: usize| [(index % width) as f64, (index / width) as f64];
    let points: Vec<_> =
        known.iter().map(|&index| place(index)).map(|[x, y]| delaunator::Point { x, y }).collect();
    for corners in delaunator::triangulate(&points).triangles.as_chunks::<3>().0 {
        let (places, values) = (corners.map(|at| place(known[at])), corners.map(|at| depth[known[at]]));
        let span = |axis: usize| {
            let [a, b, c] = places.map(|place| place[axis] as usize);
            a.min(b).min(c)..=a.max(b).max(c)
        };
        for index in span(1).flat_map(|y| span(0).map(move |x| y * width + x)) {
            let [x, y] = place(index);
            // A corner's share is the area of the triangle that the pixel makes with the other two.
            let areas = [0, 1, 2].map(|corner| {
                let ([ax, ay], [bx, by]) = (places[(corner + 1) % 3], places[(corner + 2) % 3]);
                (ax - x) * (by - y) - (ay - y) * (bx - x)
            });
            let total: f64 = areas.iter().sum();
            if areas.iter().all(|area| area / total >= 0.0) {
                depth[index] = (0..3)
                    .map(|corner| areas[corner] / total * f64::from(values[corner]))
                    .sum::<f64>() as f32;
            }
        }
    }
    Ok(Tensor::f_from_slice(&depth)?.f_view_as(sparse)?.f_to_device(sparse.device())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Depth that says where it is: 100·row + column.
    fn plane() -> Tensor {
        let pixels = Tensor::arange(96, tch::kind::FLOAT_CPU);
        (pixels.view([96, 1]) * 100 + &pixels).view([1, 1, 96, 96])
    }

    #[test]
    fn each_degradation_looks_where_it_says() {
        let at = |kind: Degradation| kind.apply(&plane(), 255.0, 8, 0).unwrap().double_value(&[0, 0, 5, 6]);
        approx::assert_abs_diff_eq!(at(Degradation::Clean), 4350.0 + 51.5, epsilon = 0.01);
        approx::assert_abs_diff_eq!(at(Degradation::Soft), 4350.0 + 51.5, epsilon = 0.01);
        approx::assert_abs_diff_eq!(at(Degradation::Point), 4400.0 + 52.0);
        approx::assert_abs_diff_eq!(at(Degradation::Shifted), 4150.0 + 54.5, epsilon = 0.01);
        let noise = Degradation::Noisy.apply(&plane().zeros_like(), 255.0, 8, 0).unwrap();
        approx::assert_abs_diff_eq!(noise.std(true).double_value(&[]), 3.0, epsilon = 0.2);
    }

    #[test]
    fn triangles_give_back_a_plane() {
        let sparse = Degradation::Sparse.apply(&plane(), 255.0, 8, 0).unwrap();
        let share = |map: &Tensor| map.isfinite().mean(tch::Kind::Float).double_value(&[]);
        approx::assert_abs_diff_eq!(share(&sparse), 0.02, epsilon = 0.004);
        let dense = triangulated(&sparse).unwrap();
        assert!(share(&dense) > 0.85);
        assert!((dense - plane()).nan_to_num(0.0, None, None).abs().max().double_value(&[]) < 1e-2);
    }
}
