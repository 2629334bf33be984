//! Where rounding matters: when running sums will do, and how small a variance can be told from 0.

/// The share of a window's mean square that its variance can be wrong by, in f32 and in f64.
///
/// eps is raised to that, in each window and for each channel. A direction whose variance is lost in rounding then gets no slope.
pub const RESOLUTION: [f64; 2] = [f32::EPSILON as f64, 16.0 * f64::EPSILON];

/// The pixels that running sums can take.
///
/// A running sum keeps the rounding of a value after it has subtracted it, so a large pixel would move the results along
/// all of its rows and columns. Within these limits they move by under 1e-4 of their range. Beyond them, the backends
/// sum in ways that never subtract.
#[derive(Debug, Clone, Copy)]
pub struct Tame {
    /// The most that a guide's square may be, over eps and over the window's side.
    pub guide: f64,
    /// The largest magnitude of an input. This decides where all of its other pixels are 0, as in a mask.
    pub input: f64,
    /// The most that an input may be, over the smallest scale that is seen near it.
    pub spread: f64,
}

impl Tame {
    /// The limits of sums in f32 if `single`, and else in f64.
    pub const fn of(single: bool) -> Self {
        if single {
            Self { guide: 3400.0, input: 256.0, spread: 256.0 }
        } else {
            Self { guide: 5e11, input: 1e6, spread: 4e9 }
        }
    }

    /// The largest square of a guide, in windows of `area` pixels. Wider windows than 64 gain no more.
    pub fn square(self, eps: f64, area: f64) -> f64 {
        self.guide * eps * area.sqrt().min(64.0)
    }

    /// The largest magnitude of an input, some rows of which are no larger than `level`.
    pub fn magnitude(self, level: f64) -> f64 {
        self.input.min(self.spread * level)
    }
}
