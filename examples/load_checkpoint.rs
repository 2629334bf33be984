//! Loads a DeepGuidedFilter checkpoint saved by PyTorch, and runs it on a photograph.
//!
//!     scripts/cargo run --release --example load_checkpoint -- hr_net_latest.pth photo.jpg out.png

use anyhow::{Result, bail};
use tch_guided_filter::DeviceChoice;
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::Model;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [checkpoint, input, output] = &arguments[..] else {
        bail!("usage: load_checkpoint CHECKPOINT INPUT OUTPUT")
    };
    let device = DeviceChoice::Auto.resolve()?;

    let model = Model::load(checkpoint, device)?;
    println!("Recognised {:?}", model.architecture());

    let mut picture = Picture::read(input)?;
    picture.pixels = tch::no_grad(|| model.apply(&picture.pixels.to_device(device)))?;
    Ok(picture.write(output)?)
}
