//! Between the layers and the backends: picks a backend once for each call, and runs its
//! primitives as autograd nodes.

mod enlarge;
mod filters;
mod nodes;
mod route;

pub use enlarge::{Enlarging, has_kernels};
pub use filters::{depending_on, unfiltered};
pub use route::{Call, Request};
