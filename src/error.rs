//! The crate's error type.

use ref_cast::RefCast;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;
use tch::{Device, Kind, TchError};

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. Every message is one line that says what was given and what is needed.
///
/// The `source()` of [`Self::Torch`] is the [`TchError`], with libtorch's whole message. That of
/// [`Self::File`] is a [`std::io::Error`] if the system refused, and otherwise the reason as text.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// A tensor does not have four dimensions.
    Rank { name: &'static str, shape: Vec<i64> },

    /// A tensor's sizes do not fit the others'.
    Shape { name: &'static str, shape: Vec<i64>, needed: String },

    /// The channels of guide and input cannot be paired.
    Channels { guide: i64, input: i64 },

    /// A tensor does not hold floating-point numbers.
    NotFloat { name: &'static str, kind: Kind },

    /// Two tensors have different element types. The layers accept that, and never return this.
    KindMismatch { name: &'static str, kind: Kind, needed: Kind },

    /// Two tensors are on different devices.
    DeviceMismatch { name: &'static str, device: Device, needed: Device },

    /// eps is zero, negative or not finite.
    Eps(f64),

    /// Another argument is out of range.
    Argument { name: &'static str, given: String, needed: String },

    /// A device was asked for that cannot be used.
    DeviceUnavailable { device: String, reason: String },

    /// A file could not be read, understood or written.
    File { path: PathBuf, cause: String },

    /// Training met a loss or a gradient that is not finite.
    Diverged { step: u64 },

    /// The processes of a training run could not meet, disagree, or have lost one of their number.
    Ranks(String),

    /// libtorch failed, for example because memory ran out.
    Torch(TchError),
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Rank { name, shape } => write!(
                f,
                "{name} has shape {shape:?}, but must be [N, C, H, W]; add missing dimensions with `unsqueeze`"
            ),
            Self::Shape { name, shape, needed } => {
                write!(f, "{name} has shape {shape:?}, but must have {needed}")
            }
            Self::Channels { guide, input } => write!(
                f,
                "the guide has {guide} channels and the input {input}: `Mode::PerChannel` needs a guide with one channel or as many as the input; use `Mode::Joint` to fit to all guide channels"
            ),
            Self::NotFloat { name, kind } => write!(
                f,
                "{name} is {kind:?}, but must be Float, Double, Half or BFloat16; convert it with `to_kind` and scale it to [0, 1]"
            ),
            Self::KindMismatch { name, kind, needed } => write!(
                f,
                "{name} is {kind:?}, but must be {needed:?} like the input; convert it with `to_kind`"
            ),
            Self::DeviceMismatch { name, device, needed } => write!(
                f,
                "{name} is on {device:?}, but must be on {needed:?} like the input; move it with `to_device`"
            ),
            Self::Eps(eps) => write!(
                f,
                "eps is {eps}, but must be positive and finite; 1e-4 to 1e-2 suits a guide in [0, 1]"
            ),
            Self::Argument { name, given, needed } => write!(f, "{name} is {given}, but must be {needed}"),
            Self::DeviceUnavailable { device, reason } => {
                write!(f, "device {device} is not available: {reason}")
            }
            Self::File { path, cause } => write!(f, "{}: {cause}", path.display()),
            Self::Diverged { step } => write!(
                f,
                "the loss or its gradient is not finite at step {step}; the last good weights are kept. Lower the learning rate, or check the data"
            ),
            Self::Ranks(what) => f.write_str(what),
            Self::Torch(error) => f.write_str(&first_line(error)),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Torch(error) => Some(error),
            Self::File { cause, .. } => {
                Some(system_error(cause).map_or(Reason::ref_cast(cause), |error| error))
            }
            _ => None,
        }
    }
}

#[derive(Debug, RefCast, thiserror::Error)]
#[error("{0}")]
#[repr(transparent)]
struct Reason(String);

/// The system's error that `cause` ends in, if any.
///
/// Programs build and match [`Error::File`] by its two fields, so it has no room for a third. The
/// error is rebuilt from its number, and one is kept for each number that has occurred.
fn system_error(cause: &str) -> Option<&'static io::Error> {
    static SEEN: Mutex<BTreeMap<i32, &io::Error>> = Mutex::new(BTreeMap::new());
    let code = cause.strip_suffix(')')?.rsplit_once("(os error ")?.1.parse().ok()?;
    Some(
        *SEEN
            .lock()
            .ok()?
            .entry(code)
            .or_insert_with(|| Box::leak(Box::new(io::Error::from_raw_os_error(code)))),
    )
}

impl From<TchError> for Error {
    fn from(error: TchError) -> Self {
        Self::Torch(error)
    }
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

    pub fn file(path: impl Into<PathBuf>, cause: impl Display) -> Self {
        Self::File {
            path: path.into(),
            cause: cause.to_string().split_whitespace().collect::<Vec<_>>().join(" "),
        }
    }
}

/// libtorch appends a C++ backtrace to its messages.
fn first_line(error: &TchError) -> String {
    let text = match error {
        TchError::Torch(message) => message.clone(),
        other => other.to_string(),
    };
    text.lines().find(|line| !line.is_empty()).unwrap_or("libtorch failed").to_owned()
}
