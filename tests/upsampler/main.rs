//! `guided_upsample`, and both kinds of `GuidedUpsampler`.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/oracle.rs"]
mod oracle;
#[path = "../common/segmentation.rs"]
mod segmentation;

mod promises;
mod scores;
mod stored;
mod trainable;
