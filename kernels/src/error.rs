//! The crate's error type.

use std::fmt::{self, Display};

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. After an error the outputs hold anything.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// An argument does not fit the others, or is out of range.
    #[allow(missing_docs, reason = "the message explains the fields")]
    Argument { name: &'static str, given: String, needed: String },
    /// This many bytes of scratch memory could not be allocated.
    OutOfMemory(usize),
    /// The [`Host`](crate::Host) failed.
    Host(Box<dyn std::error::Error + Send + Sync>),
    /// No kernel takes this call now, so the caller must compute it another way.
    Declined,
    /// A kernel failed, which is a bug in this crate.
    Failed(String),
    /// The CUDA context is lost. Nothing will work on that device again in this process.
    Lost(String),
}

impl Error {
    pub(crate) fn argument(name: &'static str, given: impl fmt::Debug, needed: impl Display) -> Self {
        Self::Argument { name, given: format!("{given:?}"), needed: needed.to_string() }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Argument { name, given, needed } => write!(f, "{name} is {given}, but must be {needed}"),
            Self::OutOfMemory(bytes) => {
                write!(f, "out of memory for {bytes} bytes of scratch; use a smaller image or radius")
            }
            Self::Host(error) => error.fmt(f),
            Self::Declined => f.write_str("no kernel takes this call"),
            Self::Failed(reason) => f.write_str(reason),
            Self::Lost(cause) => write!(
                f,
                "the CUDA context is lost, after {cause}; restart the program. To find the kernel that caused it, set CUDA_LAUNCH_BLOCKING=1"
            ),
        }
    }
}

impl std::error::Error for Error {}
