//! Images and arrays, to and from tensors. docs/files.md lists the formats and conventions.

mod decode;
mod depth;
mod encode;
mod encoded;
mod exr;
mod faults;
mod files;
mod folders;
mod format;
mod indexed;
mod interleave;
mod jpeg;
mod labels;
mod losses;
mod mask;
mod metadata;
mod nodata;
mod npy;
mod orientation;
mod palette;
mod pfm;
mod picture;
mod png;
mod png_colour;
mod reader;
mod samples;
mod tiff;
mod xmp;

pub use depth::Zero;
pub use files::{DEFAULT_MAX_MEGAPIXELS, check_writable};
pub use folders::{ByStem, list_images, list_unreadable_images};
pub use format::Format;
pub use metadata::Metadata;
pub use picture::Picture;
pub use reader::Reader;
pub use samples::Samples;
