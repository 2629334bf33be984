//! Checks that two files go together.

use crate::console::note;
use crate::sources::Source;
use anyhow::{Result, bail};
use tch::Tensor;

/// The size of an `[N, C, H, W]` tensor, as people write it.
pub fn size_of(image: &Tensor) -> String {
    format!("{}x{}", image.size()[3], image.size()[2])
}

pub fn require_same_size(input: &Tensor, guide: &Source) -> Result<()> {
    let (size, guide_size) = (size_of(input), size_of(&guide.picture.pixels));
    if size != guide_size {
        bail!(
            "it is {size}, but the guide {} is {guide_size}; they must be the same size",
            guide.path.display()
        );
    }
    Ok(())
}

/// Checks that `low` can be stretched to `high`: one must not be portrait and the other landscape.
/// Any other change of shape gets a note.
pub fn require_same_view(low: &Tensor, high: &Tensor) -> Result<()> {
    /// Shapes that differ by less are taken for one, beyond what rounding the small sides explains.
    const TOLERANCE: f64 = 0.02;
    let ([height, width], [full_height, full_width]) =
        ([2, 3].map(|dim| low.size()[dim] as f64), [2, 3].map(|dim| high.size()[dim] as f64));
    let stretch = (width / height * full_height / full_width).ln().abs();
    let (excess, low, high) = (stretch - 1.0 / height - 1.0 / width, size_of(low), size_of(high));
    // Nearly square images can be on either side of square.
    if (height - width) * (full_height - full_width) < 0.0 && excess > 0.05 {
        bail!("{low} and {high} are not the same way up; rotate one of them");
    }
    if excess > TOLERANCE {
        note(format!(
            "{low} and {high} differ in aspect ratio, so the smaller is stretched by {:.0}%; if they show different fields of view, crop one first",
            100.0 * stretch.exp_m1()
        ));
    }
    Ok(())
}

/// [`require_same_view`], and that `low` is not the larger.
pub fn require_enlargeable(low: &Tensor, guide: &Source) -> Result<()> {
    let (high, path) = (&guide.picture.pixels, guide.path.display());
    let area = |image: &Tensor| image.size()[2] * image.size()[3];
    if area(low) > area(high) {
        bail!("it is {}, larger than the guide {path} at {}; are they swapped?", size_of(low), size_of(high));
    }
    require_same_view(low, high).map_err(|error| error.context(format!("with the guide {path}")))
}
