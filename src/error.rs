//! The crate's error type.

use std::fmt::Display;
use std::path::PathBuf;
use tch::{Device, Kind, TchError};

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. Every message is one line that says what was given and what is needed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// A tensor does not have four dimensions.
    #[error("{name} has shape {shape:?}, but must be [N, C, H, W]; add missing dimensions with `unsqueeze`")]
    Rank { name: &'static str, shape: Vec<i64> },

    /// A tensor's sizes do not fit the others'.
    #[error("{name} has shape {shape:?}, but must have {needed}")]
    Shape { name: &'static str, shape: Vec<i64>, needed: String },

    /// The channels of guide and input cannot be paired.
    #[error(
        "the guide has {guide} channels and the input {input}: `Mode::PerChannel` needs a guide with one channel or as many as the input; use `Mode::Joint` to fit to all guide channels"
    )]
    Channels { guide: i64, input: i64 },

    /// A tensor does not hold floating-point numbers.
    #[error(
        "{name} is {kind:?}, but must be Float, Double, Half or BFloat16; convert it with `to_kind` and scale it to [0, 1]"
    )]
    NotFloat { name: &'static str, kind: Kind },

    /// Two tensors are on different devices.
    #[error("{name} is on {device:?}, but must be on {needed:?} like the input; move it with `to_device`")]
    DeviceMismatch { name: &'static str, device: Device, needed: Device },

    /// eps is zero, negative or not finite.
    #[error("eps is {0}, but must be positive and finite; 1e-4 to 1e-2 suits a guide in [0, 1]")]
    Eps(f64),

    /// Another argument is out of range.
    #[error("{name} is {given}, but must be {needed}")]
    Argument { name: &'static str, given: String, needed: String },

    /// A device was asked for that cannot be used.
    #[error("device {device} is not available: {reason}")]
    DeviceUnavailable { device: String, reason: String },

    /// A file could not be read, understood or written. If the system refused, the source is a [`std::io::Error`].
    #[error("{}: {}", path.display(), one_line(cause))]
    File {
        path: PathBuf,
        #[source]
        cause: Box<dyn std::error::Error + Send + Sync>,
    },

    /// Training met a loss or a gradient that is not finite.
    #[error(
        "the loss or its gradient is not finite at step {step}; the last good weights are kept. Lower the learning rate, or check the data"
    )]
    Diverged { step: u64 },

    /// The processes of a training run could not meet, disagree, or have lost one of their number.
    #[error("{0}")]
    Ranks(String),

    /// libtorch failed, for example because memory ran out. The source has its whole message.
    #[error("{}", first_line(.0))]
    Torch(#[from] TchError),
}

impl From<kernels::Error> for Error {
    fn from(error: kernels::Error) -> Self {
        match error {
            kernels::Error::Argument { name, given, needed } => Self::Argument { name, given, needed },
            kernels::Error::Host(error) => {
                error.downcast().map_or_else(|other| Self::torch(other.to_string()), |own| *own)
            }
            other => Self::torch(other.to_string()),
        }
    }
}

/// For this project's crates.
#[doc(hidden)]
impl Error {
    pub fn torch(message: impl Into<String>) -> Self {
        Self::Torch(TchError::Torch(message.into()))
    }

    pub fn argument(name: &'static str, given: impl Display, needed: impl Display) -> Self {
        Self::Argument { name, given: given.to_string(), needed: needed.to_string() }
    }

    pub fn shape(name: &'static str, tensor: &tch::Tensor, needed: impl Display) -> Self {
        Self::Shape { name, shape: tensor.size(), needed: needed.to_string() }
    }

    pub fn file(
        path: impl Into<PathBuf>,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self::File { path: path.into(), cause: cause.into() }
    }
}

fn one_line(cause: impl Display) -> String {
    cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// libtorch appends a C++ backtrace to its messages.
fn first_line(error: &TchError) -> String {
    let text = match error {
        TchError::Torch(message) => message.clone(),
        other => other.to_string(),
    };
    text.lines().find(|line| !line.is_empty()).unwrap_or("libtorch failed").to_owned()
}
