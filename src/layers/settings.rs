//! The options that the layers have in common.

use crate::ops::Request;
use crate::options::Window;
use crate::{Backend, Border, Error, Mode, Precision, Result};

/// The default options, for windows with these radii along the frames, rows and columns.
pub fn defaults(radii: [usize; 3]) -> Request {
    Request {
        window: Window::new(radii, Border::default()),
        mode: Mode::default(),
        backend: Backend::default(),
        precision: Precision::default(),
    }
}

/// The radii of an image's window, as `Display` prints them.
pub fn describe(window: Window) -> String {
    match window.radii {
        [_, rows, columns] if rows == columns => format!("radius={rows}"),
        [_, rows, columns] => format!("radii=[{rows}, {columns}]"),
    }
}

pub fn valid_eps(eps: f64) -> Result<f64> {
    if eps > 0.0 && eps.is_finite() { Ok(eps) } else { Err(Error::Eps(eps)) }
}

/// A count of channels, or another size that a layer is built with.
pub fn sized(name: &'static str, value: usize, least: usize) -> Result<i64> {
    let fits = (least..=1 << 16).contains(&value);
    if fits { Ok(value as i64) } else { Err(Error::argument(name, value, format!("from {least} to 65536"))) }
}

/// The `with_*` methods for the options in a [`Request`].
macro_rules! common_options {
    (radii) => {
        /// Makes the windows `2·rows + 1` pixels high and `2·columns + 1` wide, in place of the one
        /// radius. With a radius of 0 on one axis, each row or column is filtered by itself.
        #[must_use]
        pub fn with_radii(mut self, rows: usize, columns: usize) -> Self {
            self.settings.window.radii = [0, rows, columns];
            self
        }
    };
    (mode) => {
        /// Sets how guide channels explain input channels. Default: [`Mode::PerChannel`].
        #[must_use]
        pub fn with_mode(mut self, mode: Mode) -> Self {
            self.settings.mode = mode;
            self
        }
    };
    (window) => {
        /// Sets what windows see beyond the edge. Default: [`Border::Shrink`].
        #[must_use]
        pub fn with_border(mut self, border: Border) -> Self {
            self.settings.window.border = border;
            self
        }

        /// Sets which implementation may be used. Default: [`Backend::Auto`].
        #[must_use]
        pub fn with_backend(mut self, backend: Backend) -> Self {
            self.settings.backend = backend;
            self
        }

        /// Sets the precision of the sums and the solve. Default: [`Precision::Double`].
        #[must_use]
        pub fn with_precision(mut self, precision: Precision) -> Self {
            self.settings.precision = precision;
            self
        }
    };
}
pub(super) use common_options;
