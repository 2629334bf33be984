//! Bilinear shrinking with half-pixel centres and no antialiasing.

use super::lanes::Sample;
use super::planes::{Canvas, Image, Samples, SamplesMut, typed};
use super::taps::taps;
use super::workers;
use crate::{Alignment, Result, autograd};
use tch::{Kind, Tensor};

/// The output rows in one thread's share of work.
const BAND: usize = 32;

/// `input` at `height` × `width`, in f64.
pub fn downsample(input: &Tensor, [height, width]: [i64; 2]) -> Result<Tensor> {
    let input = input.f_contiguous()?;
    let image = Image::new(&input)?;
    let ([batch, channels, full_height, full_width], height, width) =
        (image.size, height as usize, width as usize);
    let (rows, columns) =
        (taps(full_height, height, Alignment::HalfPixel), taps(full_width, width, Alignment::HalfPixel));
    let canvas = Canvas::new([batch, channels, height, width], Kind::Double)?;
    let (planes, bands) = (canvas.planes(), height.div_ceil(BAND));
    autograd::parallel_for(
        batch * channels * bands,
        workers(batch * channels * height * width / 2),
        &|index| {
            let (n, c, first) = (index / bands / channels, index / bands % channels, index % bands * BAND);
            for y in first..height.min(first + BAND) {
                // SAFETY: each index has its own rows of one plane.
                if let SamplesMut::F64(output) =
                    unsafe { planes.plane(n, c).part(y * width..(y + 1) * width) }
                {
                    let (above, weight) = rows[y];
                    let row = |y: usize| y * full_width..(y + 1) * full_width;
                    let below = (above + 1).min(full_height - 1);
                    typed!(Samples, image.plane(n, c), |plane| sample(
                        &plane[row(above)],
                        &plane[row(below)],
                        weight,
                        &columns,
                        output
                    ));
                }
            }
        },
    )?;
    Ok(canvas.finish())
}

fn sample<T: Sample>(above: &[T], below: &[T], weight: f64, columns: &[(usize, f64)], output: &mut [f64]) {
    let mix = |a: f64, b: f64, weight: f64| a + (b - a) * weight;
    for (output, &(left, across)) in output.iter_mut().zip(columns) {
        let column = |x: usize| mix(above[x].to_f64(), below[x].to_f64(), weight);
        *output = mix(column(left), column((left + 1).min(above.len() - 1)), across);
    }
}
