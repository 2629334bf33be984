//! TIFF, whose directories of tags also carry EXIF and georeferencing.

mod blocks;
mod details;
mod directory;
pub mod exif;
pub mod geo;
mod photometric;
mod read;
mod write;

pub use details::{Details, IPTC, Number};
pub use read::read;
pub use write::{range, write};
