//! The checks on the pretrained upsampler's arguments.

use super::check;
use super::grid::UpsampleOptions;
use crate::{Error, Result};
use tch::{Kind, Tensor};

/// Whether a kind holds whole numbers.
pub fn is_whole(kind: Kind) -> bool {
    matches!(kind, Kind::Bool | Kind::Uint8 | Kind::Int8 | Kind::Int16 | Kind::Int | Kind::Int64)
}

/// The image may be of whole numbers, and both may have any number of channels.
pub fn checked(image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<()> {
    if let Err(Error::NotFloat { kind, .. }) = check::float("coarse", coarse)
        && is_whole(kind)
    {
        let needed = "floating-point, and come after the image. Class numbers must not be blended: give `guided_argmax` \
            their logits, or their `one_hot` masks as channels. Convert a mask or depth with `to_kind`";
        return Err(Error::argument("the kind of coarse", format!("{kind:?}"), needed));
    }
    check::float("coarse", coarse)?;
    match check::float("image", image) {
        Err(Error::NotFloat { kind, .. }) if is_whole(kind) => {}
        outcome => outcome?,
    }
    check::same_device("image", image, coarse)?;
    let (&[batch, bands, rows, columns], size @ &[samples, channels, height, width]) =
        (&image.size()[..], &coarse.size()[..])
    else {
        return Err(wrong_dimensions(image, coarse));
    };
    if height.min(width) == 0 {
        return Err(Error::shape("coarse", coarse, "at least one row and column"));
    }
    let is_doubtful = !options.is_sized() && ![1, 3, 4].contains(&bands);
    let needed = if bands.min(rows).min(columns) == 0 || (batch != 1 && batch != samples) {
        &format!("bands and pixels, and batch size 1 or that of coarse, {size:?}")
    } else if is_doubtful && channels == 3 && rows < height && columns < width {
        "the photograph's, and coarse looks like that; swap the two, or give a size"
    } else if is_doubtful && columns <= 4 && bands > 4 {
        "its bands first, as [N, 3, H, W]; use `permute([0, 3, 1, 2])`, or give a size"
    } else {
        return options.check(bands);
    };
    Err(Error::shape("image", image, needed))
}

fn wrong_dimensions(image: &Tensor, coarse: &Tensor) -> Error {
    let (name, tensor) = if image.dim() == 4 { ("coarse", coarse) } else { ("image", image) };
    let masks = "give masks [N, h, w] their channel with `unsqueeze(1)`";
    let fix = match (&image.size()[..], &coarse.size()[..]) {
        _ if tensor.dim() > 4 => "fold a clip's frames into the batch: [N, T, C, H, W] with `flatten(0, 1)`",
        (&[_, _, rows, columns], &[_, height, width]) => {
            let shape = (height * columns) as f64 / (width * rows) as f64;
            let tokens = "For a ViT's tokens [N, h·w, C], drop the class token, and use `transpose(1, 2)` and then \
                `unflatten(2, [h, w])`";
            if height == width || (0.8..1.25).contains(&shape) {
                masks
            } else {
                &format!("{masks}. {tokens}")
            }
        }
        _ => "add those that it lacks with `unsqueeze`",
    };
    Error::shape(name, tensor, format!("four dimensions, [N, C, H, W]; {fix}"))
}
