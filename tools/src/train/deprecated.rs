//! The earlier ways to score a model.

use super::{DepthInput, Pairs, Scores};
use crate::io::Reader;
use crate::networks::Model;
use std::path::Path;
use tch_guided_filter::Result;

#[doc(hidden)]
#[deprecated(note = "use `Pairs::score`")]
pub fn evaluate(
    model: &Model,
    inputs: impl AsRef<Path>,
    targets: impl AsRef<Path>,
    on_pair: impl FnMut(usize, usize),
) -> Result<Vec<(&'static str, Scores)>> {
    Pairs::new(inputs, targets, Reader::default())?.score(model, None, on_pair)
}

#[doc(hidden)]
#[deprecated(note = "use `Pairs::score`")]
pub fn evaluate_depth(
    model: &Model,
    input: DepthInput,
    photos: impl AsRef<Path>,
    truths: impl AsRef<Path>,
    on_pair: impl FnMut(usize, usize),
) -> Result<Vec<(&'static str, Scores)>> {
    Pairs::new(photos, truths, Reader::default())?.score(model, Some(input), on_pair)
}

impl Pairs {
    #[doc(hidden)]
    #[deprecated(note = "use `Pairs::score`")]
    pub fn evaluate(
        &self,
        model: &Model,
        on_pair: impl FnMut(usize, usize),
    ) -> Result<Vec<(&'static str, Scores)>> {
        self.score(model, None, on_pair)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `Pairs::score`")]
    pub fn evaluate_depth(
        &self,
        model: &Model,
        input: DepthInput,
        on_pair: impl FnMut(usize, usize),
    ) -> Result<Vec<(&'static str, Scores)>> {
        self.score(model, Some(input), on_pair)
    }
}
