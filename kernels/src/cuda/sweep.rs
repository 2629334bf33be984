//! The variants that the tests compile for real GPUs.

use super::packing::{most_features, most_radius};
use super::variant::Program::*;
use super::variant::{
    FEWER_THREADS, MORE_THREADS, MOST_APPLIED, MOST_FEATURES, MOST_FITTED, Packing, Pass, Program, Step,
    THREADS, Variant,
};
use crate::{Border, Kind};

const FITS: [Program; 4] = [Solve, Apply, SolveBackward, ApplyBackward];
const RESAMPLINGS: [Program; 4] = [Upsample, GatherRows, GatherGuide, GatherColumns];

const STEPS: [Step; 13] = {
    use Step::*;
    [
        Moments, Standards, Means, Enlarge, Fits, Lines, ToLines, ToWindows, ToCells, ToCoarse, ToGuide,
        Totals, ToImage,
    ]
};

impl Variant {
    /// Every general variant for guides of up to 8 channels, and the widest upsampling. The packed ones
    /// are too many, so these have each value of each option, with the other options at their usual ones.
    pub fn all() -> Vec<Self> {
        let mut all = Vec::new();
        let mut add = |programs: &[Program], pass, features, double, weighted| {
            for (&program, full) in programs.iter().flat_map(|program| [(program, false), (program, true)]) {
                let variant = Self { program, pass, features, double, weighted, full }.canonical();
                let possible = features > 0 || !(variant.full || program == GatherGuide);
                all.extend((possible && !all.contains(&variant)).then_some(variant));
            }
        };
        add(&STEPS.map(Enlarging), Pass::Resample, MOST_FEATURES, false, false);
        for double in [false, true] {
            for pass in [Pass::Narrow(THREADS), Pass::Narrow(MORE_THREADS), Pass::Prefix, Pass::Wide] {
                add(&[Box, Total, Spoiled, Sum], pass, 1, double, false);
                let fits = |&features: &u8| {
                    pass != Pass::Narrow(MORE_THREADS) || Self::takes_more_threads(features, double)
                };
                for features in (1..=MOST_FEATURES).filter(fits) {
                    add(&FITS, pass, features, double, false);
                    add(&FITS, pass, features, double, true);
                }
            }
            for features in MOST_FEATURES + 1..=MOST_FITTED {
                add(&FITS, Pass::Narrow(FEWER_THREADS), features, double, false);
            }
            for features in (0..=MOST_FITTED).chain([MOST_APPLIED]) {
                add(&RESAMPLINGS, Pass::Resample, features, double, false);
            }
            for (programs, windows) in [(FITS, true), (RESAMPLINGS, false)] {
                for features in 1..=most_features(windows, double) {
                    for packing in packings(windows, features, double) {
                        add(&programs, Pass::Packed(packing), features, double, false);
                    }
                }
            }
        }
        all
    }
}

fn packings(windows: bool, features: u8, double: bool) -> Vec<Packing> {
    let radius = if windows { most_radius(features, double) } else { 0 };
    let usual = Packing { kinds: [Kind::Float; 2], radius, border: Border::Shrink, paired: false };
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
