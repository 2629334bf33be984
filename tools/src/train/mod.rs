//! Training and evaluating the networks. docs/tools/training.md is the guide.
//!
//! ```no_run
//! use std::ops::ControlFlow;
//! use tch_guided_filter_tools::networks::Architecture;
//! use tch_guided_filter_tools::train::{Data, Options, Trainer};
//!
//! let data = Data::pairs("photos", "depth")?;
//! let options = Options::new(Architecture::Depth { scale: 8 });
//! Trainer::start(options, data, "run", tch::Device::Cpu)?.run(|progress| {
//!     println!("step {}: loss {}", progress.step, progress.loss);
//!     ControlFlow::Continue(())
//! })?;
//! # Ok::<(), tch_guided_filter::Error>(())
//! ```

mod camera;
mod checkpoint;
mod data;
mod degrade;
mod evaluate;
mod fingerprint;
mod health;
mod inputs;
mod launch;
mod loss;
mod metrics;
mod optimiser;
mod options;
mod pairs;
mod palette;
mod random;
mod report;
mod run;
mod scenes;
mod sheet;
mod team;
mod trainer;

pub use data::Data;
pub use evaluate::DepthInput;
pub use inputs::Degradation;
pub use launch::Launch;
pub use metrics::Scores;
pub use options::Options;
pub use pairs::Pairs;
pub use palette::Palette;
pub use scenes::Scenes;
pub use sheet::Sheet;
pub use trainer::{Progress, Trainer};
