//! What the CPU's and CUDA's kernels each provide.

use crate::Result;
use crate::finite::Finite;
use crate::task::{Gradients, Task};
use crate::view::{View, ViewMut};

/// The task has been checked, and each result has the shape that the backend has asked for.
pub trait Backend {
    fn forward(&self, task: &Task, output: &ViewMut, finite: &Finite) -> Result<()>;
    fn backward(&self, task: &Task, finite: &Finite, grad: View, to: &Gradients<ViewMut>) -> Result<()>;
}
