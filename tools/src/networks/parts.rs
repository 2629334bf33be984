//! The learned parts that the stages of every depth network have. Saved weights fix their names and shapes.
//!
//! A stage doubles the size of an estimate. Its convolutions all run at the smaller size, with each 2×2
//! block of the larger one as four channels.

use tch::{Tensor, nn};
use tch_guided_filter::internal::Conv;
use tch_guided_filter::{Alignment, FastGuidedFilter, LearnedEps, Precision, Result};

/// The pixels of a 2×2 block.
pub const BLOCK: i64 = 4;
/// The channels of the learned guide.
pub const GUIDES: i64 = 3;
/// Where the learned eps starts.
const FIRST_EPS: f64 = 1e-3;

/// A convolution of `[inputs, outputs, side]` that starts at random.
pub fn random(path: nn::Path, shape: [i64; 3]) -> Result<Conv> {
    Conv::random(&path, shape, true)
}

/// One that starts by giving nothing.
pub fn zero(path: nn::Path, shape: [i64; 3]) -> Result<Conv> {
    Conv::new(&path, shape, true, nn::Init::Const(0.0))
}

/// Reads the features of the stage that is `finer` channels wide, or else the photograph's blocks.
pub fn encode(stage: &nn::Path, width: i64, finer: Option<i64>) -> Result<Conv> {
    let conv = random(stage / "encode", [finer.unwrap_or(3 * BLOCK), width, 3])?;
    Ok(conv.with_stride(if finer.is_some() { 2 } else { 1 }))
}

/// Fits the estimate to each channel of the learned guide.
pub fn filter(stage: &nn::Path) -> Result<LearnedEps<FastGuidedFilter>> {
    FastGuidedFilter::new(1, FIRST_EPS)?
        .with_alignment(Alignment::HalfPixel)
        .with_precision(Precision::Single)
        .with_learned_eps(&(stage / "filter"), GUIDES as usize)
}

/// Makes the state of the finer stage, if there is one.
#[derive(Debug)]
pub struct Carry(Option<Conv>);

impl Carry {
    pub fn new(stage: &nn::Path, width: i64, finer: Option<i64>) -> Result<Self> {
        Ok(Self(finer.map(|finer| zero(stage / "carry", [width, BLOCK * finer, 1])).transpose()?))
    }

    pub fn forward(&self, x: &Tensor) -> Result<Option<Tensor>> {
        self.0.as_ref().map(|carry| Ok(carry.forward_like(x)?.f_pixel_shuffle(2)?)).transpose()
    }
}

/// A residual block, which starts as the identity.
#[derive(Debug)]
pub struct Residual([Conv; 2]);

impl Residual {
    /// So many blocks on `width` channels, with `inner` ones inside.
    pub fn chain(path: nn::Path, count: usize, [width, inner]: [i64; 2]) -> Result<Vec<Self>> {
        let block = |index| {
            Ok(Self([
                random(&path / index / 0, [width, inner, 3])?,
                zero(&path / index / 1, [inner, width, 3])?,
            ]))
        };
        (0..count).map(block).collect()
    }

    /// Adds to `x` what the block makes of `seen`.
    pub fn add(&self, x: &Tensor, seen: &Tensor) -> Result<Tensor> {
        let [first, second] = &self.0;
        Ok(second.forward_like(&first.forward_like(seen)?.f_relu_()?)?.f_add_(x)?)
    }

    /// Runs `blocks` one after the other.
    pub fn run(blocks: &[Self], x: Tensor) -> Result<Tensor> {
        blocks.iter().try_fold(x, |x, block| block.add(&x, &x))
    }
}
