//! A palette, and the indices into it.

use tch::Tensor;

#[derive(Debug, Clone, Default)]
pub struct Palette {
    /// Red, green and blue, with 16 bits.
    pub colours: Vec<[u16; 3]>,
    /// The opacity of the first entries. The others are opaque.
    pub alphas: Vec<u8>,
}

impl Palette {
    pub fn from_bytes(rgb: &[u8], alphas: Vec<u8>) -> Self {
        let colours = rgb.as_chunks().0.iter().map(|colour| colour.map(|level| u16::from(level) * 257));
        Self { colours: colours.collect(), alphas }
    }

    /// The entries that an 8-bit index can reach, with 8 bits.
    pub fn to_bytes(&self) -> Vec<[u8; 3]> {
        self.colours.iter().take(256).map(|colour| colour.map(|level| (level >> 8) as u8)).collect()
    }
}

/// The pixels of a file with a palette, as it stores them. Two indices may have one colour.
#[derive(Debug)]
pub struct Indexed {
    /// `[1, 1, H, W]`, upright.
    pub indices: Tensor,
    pub palette: Palette,
    /// The index that marks a missing sample.
    pub nodata: Option<f64>,
}

impl Indexed {
    pub fn shallow_clone(&self) -> Self {
        Self { indices: self.indices.shallow_clone(), palette: self.palette.clone(), nodata: self.nodata }
    }
}
