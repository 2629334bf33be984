//! The compiled forms of the kernels, and the source of each.
//!
//! In the general kernels, kinds, strides, borders, radii and eps are arguments, and only what changes
//! a kernel's arrays is compiled in. The packed kernels take the usual calls, and have more compiled in.

use super::arguments::layout_assertions;
use crate::task::working;
use crate::{Border, EnlargeTask, Kind, RESOLUTION, Tame};

/// The numbers that define the pretrained upsampler, by their names in the source.
const ENLARGING: [(&str, f64); 9] = [
    ("PARAMETERS", EnlargeTask::PARAMETERS as f64),
    ("LEARNED", EnlargeTask::LEARNED as f64),
    ("SAMPLES", EnlargeTask::SAMPLES as f64),
    ("GROUPS", EnlargeTask::GROUPS as f64),
    ("LEAST_LOG_EPS", EnlargeTask::LOG_EPS[0]),
    ("MOST_LOG_EPS", EnlargeTask::LOG_EPS[1]),
    ("LARGE_CELL", EnlargeTask::LARGE),
    ("HUGE_CELL", EnlargeTask::HUGE),
    ("LEAST_REACH", EnlargeTask::LEAST_REACH),
];

/// The most guide channels that the kernels fit to with every option.
pub const MOST_FEATURES: u8 = 4;
/// The most that they fit to without weights, in the narrow pass.
pub const MOST_FITTED: u8 = 8;
/// The most that they apply coefficients to.
pub const MOST_APPLIED: u8 = 32;

/// A kernel's arithmetic. Each has the name of a type or function in `kernels/`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Program {
    /// The box filter.
    Box,
    /// One over the mean weight.
    Total,
    /// The results that a bad pixel reaches.
    Spoiled,
    /// The coefficients.
    Solve,
    /// Their average, applied to the guide.
    Apply,
    /// The first half of the backward pass.
    SolveBackward,
    /// Its second half.
    ApplyBackward,
    /// Bilinear interpolation, applied to a guide.
    Upsample,
    /// Its adjoint along the rows.
    GatherRows,
    /// The gradient of a guide that channels share.
    GatherGuide,
    /// The adjoint along the columns.
    GatherColumns,
    /// A sum over channels. With one channel it is a copy.
    Sum,
    /// A step of enlarging.
    Enlarging(Step),
}

/// The kernels of the pretrained upsampler, in the order that they run. Each has the name of a type in `kernels/`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the types have the comments")]
pub enum Step {
    Standards,
    Features,
    Smooth,
    Means,
    Fits,
    Lines,
    Enlarge,
    Classes,
    Reduce,
    ToLines,
    ToWindows,
    ToCoarse,
    ToLow,
    ToPixels,
    ToRaw,
    ToNetwork,
    Totals,
    ToImage,
    ToStandards,
}

/// What runs a [`Program`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Pass {
    /// Windows that are narrower than a block of this many threads.
    Narrow(u32),
    /// The sums along the rows' runs, for wider windows.
    Prefix,
    /// Those windows, from those sums.
    Wide,
    /// Interpolation.
    Resample,
    /// Windows or interpolation on dense rows, several columns to a thread.
    Packed(Packing),
}

/// What a packed kernel has compiled in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Packing {
    /// Those of the guide, and of the input or output.
    pub kinds: [Kind; 2],
    /// The radius along the rows, or 0 for interpolation.
    pub radius: u8,
    /// What the windows see beyond the edge.
    pub border: Border,
    /// Whether a pair of f32 stands in for each f64.
    pub paired: bool,
}

/// One compiled kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Variant {
    /// The arithmetic.
    pub program: Program,
    /// What runs it.
    pub pass: Pass,
    /// The guide channels that each input channel is fitted to.
    pub features: u8,
    /// Whether it computes in f64.
    pub double: bool,
    /// Whether it takes confidence weights.
    pub weighted: bool,
    /// Whether a backward pass gives more than the input's gradient.
    pub full: bool,
}

pub const WARP: u32 = 32;
pub const FEWER_THREADS: u32 = 64;
pub const THREADS: u32 = 128;
pub const MORE_THREADS: u32 = 256;

macro_rules! kernel_file {
    ($name:literal) => {
        concat!("#line 1 \"", $name, ".cuh\"\n", include_str!(concat!("kernels/", $name, ".cuh")))
    };
}

impl Pass {
    pub(super) fn packing(self) -> Option<Packing> {
        if let Self::Packed(packing) = self { Some(packing) } else { None }
    }
}

impl Program {
    fn name(self) -> String {
        if let Self::Enlarging(step) = self { format!("{step:?}") } else { format!("{self:?}") }
    }

    pub(super) fn resamples(self) -> bool {
        matches!(
            self,
            Self::Upsample | Self::GatherRows | Self::GatherGuide | Self::GatherColumns | Self::Sum
        )
    }
}

impl Variant {
    /// This variant without the options that its program ignores, so that it is compiled once.
    pub(super) fn canonical(self) -> Self {
        use Program::*;
        match self.program {
            Spoiled => Self { features: 1, double: false, weighted: false, full: false, ..self },
            Box | Total => Self { features: 1, weighted: false, full: false, ..self },
            Solve | Apply => Self { full: false, ..self },
            SolveBackward | ApplyBackward => self,
            GatherRows => Self { weighted: false, ..self },
            Upsample | GatherGuide => Self { weighted: false, full: false, ..self },
            GatherColumns => Self { pass: Pass::Resample, weighted: false, full: false, ..self },
            Enlarging(_) => Self { full: false, ..self },
            Sum => Self { pass: Pass::Resample, features: 0, weighted: false, full: false, ..self },
        }
    }

    /// The threads in a block.
    pub fn threads(self) -> u32 {
        match self.pass {
            Pass::Narrow(threads) => threads,
            // These threads share nothing, and small blocks spread over more of a GPU.
            Pass::Wide => WARP,
            _ if self.columns() > 1 => WARP,
            _ => THREADS,
        }
    }

    /// The kind that it computes in.
    pub(super) fn working(self) -> Kind {
        working(!self.double)
    }

    /// The columns that a thread takes.
    pub(super) fn columns(self) -> u32 {
        match (self.pass, self.program) {
            (Pass::Packed(_), Program::Upsample) => 4,
            (Pass::Packed(_), program) if !program.resamples() => window_columns(self.features, self.double),
            _ => 1,
        }
    }

    /// Whether the sums of a larger block fit the 48 kB of shared memory that every GPU gives.
    pub(super) fn takes_more_threads(features: u8, double: bool) -> bool {
        features < MOST_FEATURES || !double
    }

    /// The entry point, by which a profiler lists the kernel. Variants of one program and one pass share it.
    pub fn name(self) -> String {
        let pass = match self.pass {
            Pass::Narrow(_) => "Narrow",
            Pass::Prefix => "Prefix",
            Pass::Wide => "Wide",
            Pass::Resample => "",
            Pass::Packed(_) => "Packed",
        };
        format!("guided_filter_{}{pass}", self.program.name())
    }

    /// The CUDA C++ of this variant.
    pub fn source(self) -> String {
        let pair =
            if self.pass.packing().is_some_and(|packing| packing.paired) { kernel_file!("pair") } else { "" };
        let layout = layout_assertions();
        let shared =
            [kernel_file!("device"), kernel_file!("arguments"), &layout, pair, kernel_file!("memory")];
        let programs = concat!(
            kernel_file!("axis"),
            kernel_file!("fit"),
            kernel_file!("watch"),
            kernel_file!("forward"),
            kernel_file!("backward")
        );
        let own: &[&str] = match self.pass {
            _ if self.program.resamples() => &[kernel_file!("resample")],
            Pass::Resample => &[
                kernel_file!("places"),
                kernel_file!("standards"),
                kernel_file!("guide"),
                kernel_file!("lines"),
                kernel_file!("enlarge"),
                kernel_file!("to_lines"),
                kernel_file!("to_guide"),
            ],
            Pass::Narrow(_) => &[programs, kernel_file!("across"), kernel_file!("narrow")],
            Pass::Prefix => &[programs, kernel_file!("across"), kernel_file!("prefix")],
            Pass::Packed(_) => &[programs, kernel_file!("packed")],
            _ => &[programs, kernel_file!("wide")],
        };
        [self.definitions(), shared.concat(), own.concat()].concat()
    }

    fn definitions(self) -> String {
        let Self { program, features, double, weighted, full, .. } = self;
        let (packing, columns) = (self.pass.packing(), self.columns());
        let paired = packing.is_some_and(|packing| packing.paired);
        let few_sums = match program {
            Program::Enlarging(step) => ![Step::Fits, Step::ToWindows].contains(&step),
            _ => features <= 1 && !full && !weighted && program != Program::SolveBackward,
        };
        let real = if paired { "Pair" } else { ["float", "f64"][usize::from(double)] };
        let mut text = format!("constexpr int THREADS = {}, G = {features};\n", self.threads());
        let mut define =
            |name: &str, value: &dyn std::fmt::Display| text += &format!("#define {name} {value}\n");
        define("kernel", &self.name());
        define("Program", &program.name());
        if let Program::Enlarging(_) = program {
            ENLARGING.iter().for_each(|(name, value)| define(name, &format!("float({value:e})")));
        }
        define("REAL", &real);
        define("ROUGH", &if paired { "float" } else { real });
        // A pair has 7 bits less than f64, and the wide pass has f64 down its columns.
        let (coarseness, tame) =
            (if paired { 128.0 } else { 1.0 }, Tame::of(!double && self.pass != Pass::Wide));
        define("RESOLUTION", &format!("{:e}", RESOLUTION[usize::from(double)] * coarseness));
        define("TAME_GUIDE", &format!("{:e}", tame.guide / coarseness));
        define("TAME_INPUT", &format!("{:e}", tame.input));
        define("TAME_OCTAVES", &(tame.spread / coarseness).log2().round());
        define("PREFIX_THREADS", &THREADS);
        define("WEIGHTED", &weighted);
        define("FULL", &full);
        define("SMALL", &(few_sums && !(double && columns > 1)));
        define("COLUMNS", &columns);
        define("PACKED", &packing.is_some());
        if let Some(Packing { kinds, radius, border, .. }) = packing {
            let [guide, input] = kinds.map(|kind| match kind {
                Kind::Half => "F16",
                Kind::BFloat16 => "BF16",
                _ => "F32",
            });
            define("GUIDE_KIND", &guide);
            define("INPUT_KIND", &input);
            define("RADIUS", &radius);
            define("BORDER", &format!("{border:?}").to_uppercase());
            define("PAIRED", &paired);
            define("NEWTON_STEPS", &(1 + u8::from(real == "f64")));
        }
        if columns > 1 && !program.resamples() {
            // Whether two more rows fit in the registers, so that they can load while this one is summed across.
            let is_crowded = full || (paired && features == 3 && program == Program::SolveBackward);
            define("AHEAD", &(features == 1 || !is_crowded));
        }
        text
    }
}

/// The columns of a thread in a packed window pass: as many as leave room in its registers.
pub(super) fn window_columns(features: u8, double: bool) -> u32 {
    if double && features > 1 { 2 } else { 4 }
}
