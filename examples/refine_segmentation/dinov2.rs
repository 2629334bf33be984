//! The frozen backbone: DINOv2-S (Oquab et al., 2023), with the weights of `facebook/dinov2-small`.

use anyhow::{Context, Result};
use std::path::Path;
use tch::nn::{self, Module};
use tch::{Device, Tensor};

/// The features of each patch.
pub const WIDTH: i64 = 384;
/// The side of a patch, in pixels.
const PATCH: i64 = 14;
const HEADS: i64 = 6;
const DEPTH: usize = 12;
/// The side of the grid of patches that the positions were learned on.
const GRID: i64 = 37;

fn linear(path: nn::Path, inputs: i64, outputs: i64) -> nn::Linear {
    nn::linear(path, inputs, outputs, Default::default())
}

fn norm(path: nn::Path) -> nn::LayerNorm {
    nn::layer_norm(path, vec![WIDTH], nn::LayerNormConfig { eps: 1e-6, ..Default::default() })
}

fn attention(path: nn::Path) -> impl Module + use<> {
    let projections = ["query", "key", "value"].map(|name| linear(&path / "attention" / name, WIDTH, WIDTH));
    let output = linear(&path / "output" / "dense", WIDTH, WIDTH);
    nn::func(move |x| {
        let [query, key, value] = projections
            .each_ref()
            .map(|projection| x.apply(projection).unflatten(2, [HEADS, -1]).transpose(1, 2));
        let mixed = Tensor::scaled_dot_product_attention::<Tensor>(
            &query, &key, &value, None, 0.0, false, None, false,
        );
        mixed.transpose(1, 2).flatten(2, 3).apply(&output)
    })
}

fn block(path: nn::Path) -> impl Module + use<> {
    let (attention, norms) =
        (attention(&path / "attention"), ["norm1", "norm2"].map(|name| norm(&path / name)));
    let (widen, narrow) =
        (linear(&path / "mlp" / "fc1", WIDTH, 4 * WIDTH), linear(&path / "mlp" / "fc2", 4 * WIDTH, WIDTH));
    let scales = ["layer_scale1", "layer_scale2"].map(|name| (&path / name).ones("lambda1", &[WIDTH]));
    nn::func(move |x| {
        let x = x + x.apply(&norms[0]).apply(&attention) * &scales[0];
        &x + x.apply(&norms[1]).apply(&widen).gelu("none").apply(&narrow) * &scales[1]
    })
}

pub struct Dinov2 {
    patches: nn::Conv2D,
    class_token: Tensor,
    positions: Tensor,
    blocks: nn::Sequential,
}

impl Dinov2 {
    pub fn load(weights: &Path, device: Device) -> Result<Self> {
        let mut store = nn::VarStore::new(device);
        let (root, strided) = (store.root(), nn::ConvConfig { stride: PATCH, ..Default::default() });
        let embeddings = &root / "embeddings";
        let blocks = (0..DEPTH)
            .fold(nn::seq(), |blocks, index| blocks.add(block(&root / "encoder" / "layer" / index)));
        let model = Self {
            patches: nn::conv2d(&embeddings / "patch_embeddings" / "projection", 3, WIDTH, PATCH, strided),
            class_token: embeddings.zeros("cls_token", &[1, 1, WIDTH]),
            positions: embeddings.zeros("position_embeddings", &[1, 1 + GRID * GRID, WIDTH]),
            blocks: blocks.add(norm(&root / "layernorm")),
        };
        store.load(weights).map_err(tch_guided_filter::Error::from).with_context(|| {
            format!(
                "{} does not hold the weights of facebook/dinov2-small; delete it, or give another --weights",
                weights.display()
            )
        })?;
        store.freeze();
        Ok(model)
    }

    /// `[1, WIDTH, H / 14, W / 14]` features of a `[1, 3, H, W]` photograph in [0, 1]. It is first
    /// resized to whole patches.
    pub fn features(&self, photo: &Tensor) -> Tensor {
        let grid = [2, 3].map(|dim| ((photo.size()[dim] + PATCH / 2) / PATCH).max(1));
        let [mean, deviation] = [[0.485f32, 0.456, 0.406], [0.229, 0.224, 0.225]]
            .map(|values| Tensor::from_slice(&values).view([3, 1, 1]).to_device(photo.device()));
        let photo = photo.upsample_bilinear2d(grid.map(|len| len * PATCH), false, None, None);
        let to_tokens = |map: Tensor| map.flatten(2, 3).transpose(1, 2);
        let to_map =
            |tokens: &Tensor, size: [i64; 2]| tokens.slice(1, 1, None, 1).transpose(1, 2).unflatten(2, size);

        let positions = to_map(&self.positions, [GRID; 2]).upsample_bicubic2d(grid, false, None, None);
        let patches = ((photo - mean) / deviation).apply(&self.patches) + positions;
        let tokens =
            Tensor::cat(&[&self.class_token + self.positions.narrow(1, 0, 1), to_tokens(patches)], 1);
        to_map(&tokens.apply(&self.blocks), grid)
    }
}
