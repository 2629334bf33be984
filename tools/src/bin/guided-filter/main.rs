//! The `guided-filter` command.
// These panic when the reader has gone. `console` has what to use.
#![deny(clippy::print_stderr, clippy::print_stdout)]

mod batch;
mod console;
mod content;
mod dehaze;
mod depth;
mod devices;
mod feather;
mod filters;
mod flags;
mod inputs;
mod models;
mod outputs;
mod signals;
mod sizes;
mod sources;
mod training;
mod upsample;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Edge-aware filtering, guided upsampling and training, with the guided image filter.
#[derive(Parser)]
#[command(name = "guided-filter", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Smooth images, keeping their edges or those of a guide
    Smooth(filters::Smooth),
    /// Boost detail without halos
    Enhance(filters::Enhance),
    /// Turn a rough mask into an alpha matte
    Feather(feather::Feather),
    /// Denoise an ambient-light photograph with a flash one
    Denoise(filters::Denoise),
    /// Remove haze by the dark channel prior
    Dehaze(dehaze::Dehaze),
    /// Fit HDR images to a display
    Tonemap(filters::Tonemap),
    /// Spread sparse or low-resolution colour over a grey image
    Colorize(filters::Colorize),
    /// Enlarge depth, a mask, logits, classes or colour along the edges of a photograph
    Upsample(upsample::Upsample),
    /// Run an operator model, ours or a DeepGuidedFilter .pth, on images
    Apply(models::Apply),
    /// Train a depth upsampler or an operator
    Train(training::Train),
    /// Score a model on folders of pairs, beside bicubic and the classic filter
    Eval(models::Eval),
    /// Write a model as ONNX, TorchScript or safetensors
    Export(models::Export),
    /// Describe libtorch and the devices that it can use
    Devices(devices::Devices),
}

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    // Training saves a checkpoint first.
    if !matches!(command, Command::Train(_)) {
        signals::watch();
    }
    let outcome = match command {
        Command::Smooth(command) => command.run(),
        Command::Enhance(command) => command.run(),
        Command::Feather(command) => command.run(),
        Command::Denoise(command) => command.run(),
        Command::Dehaze(command) => command.run(),
        Command::Tonemap(command) => command.run(),
        Command::Colorize(command) => command.run(),
        Command::Upsample(command) => command.run(),
        Command::Apply(command) => command.run(),
        Command::Train(command) => command.run(),
        Command::Eval(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Devices(command) => command.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            console::tell(format_args!("error: {}", console::one_line(&error)));
            ExitCode::from(if error.is::<training::Interrupted>() { 130 } else { 1 })
        }
    }
}
