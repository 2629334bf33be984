//! The kernels' oracle, on tensors.
#![allow(dead_code, reason = "each binary uses its own part")]

#[path = "../../kernels/tests/oracle/mod.rs"]
mod plain;

use crate::common::values;
pub use plain::*;
use tch::Tensor;
use tch_guided_filter::{Border, Mode};

impl Grid {
    pub fn new(tensor: &Tensor) -> Self {
        Self { size: std::array::from_fn(|dim| tensor.size()[dim] as usize), data: values(tensor) }
    }

    pub fn tensor(&self) -> Tensor {
        Tensor::from_slice(&self.data).view(self.size.map(|len| len as i64))
    }
}

impl Oracle {
    pub fn apply(&self, maps: &[Grid], guide: &Grid) -> Tensor {
        self.applied(maps, guide).tensor()
    }

    pub fn weighted(&self, guide: &Tensor, input: &Tensor, eps: &Tensor, weights: Option<&Tensor>) -> Tensor {
        self.filtered(&Grid::new(guide), &Grid::new(input), &Grid::new(eps), weights.map(Grid::new).as_ref())
            .tensor()
    }

    pub fn filter(&self, guide: &Tensor, input: &Tensor, eps: f64) -> Tensor {
        self.weighted(guide, input, &scalar(eps), None)
    }

    pub fn upsample(
        &self,
        [low_guide, low_input, guide]: [&Tensor; 3],
        eps: &Tensor,
        weights: Option<&Tensor>,
        averaged: bool,
        corners: bool,
    ) -> Tensor {
        let (guide, weights) = (Grid::new(guide), weights.map(Grid::new));
        let maps = self.coefficients(
            &Grid::new(low_guide),
            &Grid::new(low_input),
            &Grid::new(eps),
            weights.as_ref(),
        );
        let maps =
            maps.into_iter().map(|map| if averaged { self.boxed(&map, true, weights.as_ref()) } else { map });
        self.apply(
            &maps.map(|map| map.resize(guide.size[2], guide.size[3], corners)).collect::<Vec<_>>(),
            &guide,
        )
    }

    pub fn subsampled(&self, guide: &Tensor, input: &Tensor, eps: f64, factor: usize) -> Tensor {
        if factor == 1 || self.radii == [0, 0] {
            return self.filter(guide, input, eps);
        }
        let shrink = |image: Grid| {
            let [height, width] = [0, 1]
                .map(|axis| image.size[2 + axis].div_ceil(if self.radii[axis] == 0 { 1 } else { factor }));
            image.resize(height, width, false).tensor()
        };
        let radii =
            self.radii.map(|radius| ((radius as f64 / factor as f64).round() as usize).max(radius.min(1)));
        let low = Self { radii, ..*self };
        low.upsample(
            [&shrink(Grid::new(guide)), &shrink(Grid::new(input)), guide],
            &scalar(eps),
            None,
            true,
            false,
        )
    }
}

pub fn scalar(value: f64) -> Tensor {
    Tensor::from(value).view([1, 1, 1, 1])
}
