//! The classic applications.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/oracle.rs"]
mod oracle;
#[path = "../common/segmentation.rs"]
mod segmentation;

mod applications;
mod labels;
