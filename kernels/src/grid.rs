//! Where a coarse map's grid lies on an image, and where the guide's and the output's pixels lie on both.

/// How a coarse map and an output are laid over an image.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Placement {
    /// The output's height and width, in place of the image's. It still covers the image.
    pub size: Option<[usize; 2]>,
    /// What the coarse map covers, in place of the image: top, left, height and width, in the image's pixels.
    pub extent: Option<[f64; 4]>,
    /// Whether the corner cells' centres lie on the corner pixels' centres.
    pub corners: bool,
    /// The most pixels that a [`Resolution::Detailed`] guide has along a cell, in place of 5 or 7.
    pub detail: Option<usize>,
}

/// How many pixels a guide has along a cell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resolution {
    /// At least as many as the image.
    Full,
    /// Half of those, but up to 4. The first pretrained formula has this.
    Halved,
    /// About as many as the image, up to [`Placement::detail`]. Unless they are the output's own pixels, their number is
    /// odd. One then lies on each cell's centre, so interpolating by way of them gives what bilinear upsampling gives.
    Detailed,
}

/// Evenly spaced samples along one axis. Pixel `k` of what they sample spans `k` to `k + 1`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Samples {
    /// How many there are.
    pub count: usize,
    /// The pixels of what they sample.
    pub among: usize,
    /// Where the first begins.
    pub start: f64,
    /// The width of each.
    pub step: f64,
}

impl Samples {
    /// The centre of the first, if that of the first pixel is 0.
    pub fn first(&self) -> f64 {
        self.start + (self.step - 1.0) / 2.0
    }

    /// Whether they are the pixels themselves.
    pub fn is_identity(&self) -> bool {
        (self.count, self.start, self.step) == (self.among, 0.0, 1.0)
    }
}

/// The guide has its own pixels, which divide the cells evenly. Each field is along the rows and the columns.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs, reason = "each names the samples, and what they sample")]
pub struct Grid {
    pub guide_in_image: [Samples; 2],
    pub guide_in_cells: [Samples; 2],
    pub output_in_guide: [Samples; 2],
    pub output_in_cells: [Samples; 2],
}

impl Grid {
    /// The grid for an image and a coarse map of these heights and widths.
    pub fn new(image: [usize; 2], cells: [usize; 2], placement: &Placement, resolution: Resolution) -> Self {
        let [rows, columns] = [0, 1].map(|axis| {
            let (pixels, cells, outputs) = (image[axis], cells[axis], placement.size.unwrap_or(image)[axis]);
            let (mut start, len) =
                placement.extent.map_or((0.0, pixels as f64), |extent| (extent[axis], extent[axis + 2]));
            let (pixel, mut cell, mut ratio) =
                (pixels as f64 / outputs as f64, len / cells as f64, len.ceil() / cells as f64);
            if placement.corners && cells > 1 {
                cell = (len - pixel).max(1e-6) / (cells - 1) as f64;
                (start, ratio) =
                    (start + (pixel - cell) / 2.0, (len.ceil() - 1.0).max(1.0) / (cells - 1) as f64);
            }
            let is_output = pixel == 1.0 && start.fract() == 0.0 && cell.fract() == 0.0 && !placement.corners;
            let parts = match resolution {
                Resolution::Full => ratio.ceil(),
                Resolution::Halved => (ratio.ceil() / 2.0).ceil().max(ratio.ceil().min(4.0)),
                Resolution::Detailed => detailed(ratio as usize, is_output, placement.detail) as f64,
            };
            let (count, step) = (cells.saturating_mul(parts as usize), cell / parts);
            [
                Samples { count, among: pixels, start, step },
                Samples { count, among: cells, start: 0.0, step: 1.0 / parts },
                Samples { count: outputs, among: count, start: -start / step, step: pixel / step },
                Samples { count: outputs, among: cells, start: -start / cell, step: pixel / cell },
            ]
        });
        let [guide_in_image, guide_in_cells, output_in_guide, output_in_cells] =
            std::array::from_fn(|index| [rows[index], columns[index]]);
        Self { guide_in_image, guide_in_cells, output_in_guide, output_in_cells }
    }

    /// The guide's pixels along a cell.
    pub fn parts(&self) -> [usize; 2] {
        self.guide_in_cells.map(|samples| samples.count / samples.among)
    }
}

/// [`Resolution::Detailed`], for a `ratio` that is rounded down.
fn detailed(ratio: usize, is_output: bool, detail: Option<usize>) -> usize {
    let most = detail.unwrap_or(if ratio <= 10 { 5 } else { 7 });
    if is_output && ratio <= most { ratio } else { ratio.min(most.saturating_sub(1)) | 1 }
}
