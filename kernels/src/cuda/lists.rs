//! Lists of variants: those that are compiled ahead of their use, and those that the tests compile.

use super::packing::{most_features, most_radius};
use super::variant::Program::*;
use super::variant::{
    FEWER_THREADS, MORE_THREADS, MOST_APPLIED, MOST_FEATURES, MOST_FITTED, Packing, Pass, Program, Step,
    THREADS, Variant,
};
use crate::{Border, Kind};

const FITS: [Program; 4] = [Solve, Apply, SolveBackward, ApplyBackward];
const RESAMPLINGS: [Program; 4] = [Upsample, GatherRows, GatherGuide, GatherColumns];

const STEPS: [Step; 19] = {
    use Step::*;
    [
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
    ]
};

const PLAIN: Packing = Packing { kinds: [Kind::Float; 2], radius: 0, border: Border::Shrink, paired: false };

/// The compute capabilities of the GPUs that are made for f64.
const FAST_F64: [i32; 5] = [60, 70, 80, 90, 100];

#[derive(Default)]
struct List(Vec<Variant>);

impl List {
    fn add(&mut self, programs: &[Program], pass: Pass, features: u8, double: bool, weighted: bool) {
        for (&program, full) in programs.iter().flat_map(|program| [(program, false), (program, true)]) {
            let variant = Variant { program, pass, features, double, weighted, full }.canonical();
            let is_possible = features > 0 || !(variant.full || program == GatherGuide);
            if is_possible && !self.0.contains(&variant) {
                self.0.push(variant);
            }
        }
    }
}

impl Variant {
    /// What a GPU of this compute capability runs for the pretrained upsampler, and for the filters on f32 images with
    /// a grey or an RGB guide, cut windows, and a radius of 1, 2, 4 or 8. Both passes and both precisions are there.
    pub fn usual(capability: i32) -> Vec<Self> {
        let mut list = List::default();
        list.add(&STEPS.map(Enlarging), Pass::Resample, MOST_FEATURES, false, false);
        for double in [false, true] {
            list.add(&[Box, Spoiled, Sum], Pass::Narrow(THREADS), 1, double, false);
            list.add(&RESAMPLINGS, Pass::Resample, 0, double, false);
            for features in [1, 3] {
                list.add(&FITS, Pass::Narrow(THREADS), features, double, false);
                list.add(&RESAMPLINGS, Pass::Resample, features, double, false);
                list.add(&RESAMPLINGS, Pass::Packed(PLAIN), features, double, false);
                for radius in [1, 2, 4, 8] {
                    let packing =
                        Packing { radius, paired: double && !FAST_F64.contains(&capability), ..PLAIN };
                    list.add(&FITS, Pass::Packed(packing), features, double, false);
                }
            }
        }
        list.0
    }

    /// Every general variant for guides of up to 8 channels, and the widest upsampling. The packed ones
    /// are too many, so these have each value of each option, with the other options at their usual ones.
    pub fn all() -> Vec<Self> {
        let mut list = List::default();
        list.add(&STEPS.map(Enlarging), Pass::Resample, MOST_FEATURES, false, false);
        for double in [false, true] {
            for pass in [Pass::Narrow(THREADS), Pass::Narrow(MORE_THREADS), Pass::Prefix, Pass::Wide] {
                list.add(&[Box, Total, Spoiled, Sum], pass, 1, double, false);
                let fits = |&features: &u8| {
                    pass != Pass::Narrow(MORE_THREADS) || Self::takes_more_threads(features, double)
                };
                for features in (1..=MOST_FEATURES).filter(fits) {
                    list.add(&FITS, pass, features, double, false);
                    list.add(&FITS, pass, features, double, true);
                }
            }
            for features in MOST_FEATURES + 1..=MOST_FITTED {
                list.add(&FITS, Pass::Narrow(FEWER_THREADS), features, double, false);
            }
            for features in (0..=MOST_FITTED).chain([MOST_APPLIED]) {
                list.add(&RESAMPLINGS, Pass::Resample, features, double, false);
            }
            for (programs, windows) in [(FITS, true), (RESAMPLINGS, false)] {
                for features in 1..=most_features(windows, double) {
                    for packing in packings(windows, features, double) {
                        list.add(&programs, Pass::Packed(packing), features, double, false);
                    }
                }
            }
        }
        list.0
    }
}

fn packings(windows: bool, features: u8, double: bool) -> Vec<Packing> {
    let radius = if windows { most_radius(features, double) } else { 0 };
    let usual = Packing { radius, ..PLAIN };
    let mut all = vec![usual];
    if windows {
        let mirrored = [Border::Reflect, Border::Symmetric].map(|border| Packing { border, ..usual });
        all.extend(mirrored);
        all.extend([usual, mirrored[0]].map(|packing| Packing { paired: double, ..packing }));
    }
    if features == 1 {
        let kinds = [[Kind::Half; 2], [Kind::BFloat16; 2], [Kind::Float, Kind::Half]];
        all.extend(kinds.map(|kinds| Packing { kinds, ..usual }));
        all.extend((1..radius).filter(|_| !double).map(|radius| Packing { radius, ..usual }));
    }
    all
}
