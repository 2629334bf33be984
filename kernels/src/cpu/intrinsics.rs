//! What the files of the instruction sets share.

use bytemuck::{Pod, cast_slice_mut};

/// Defines methods whose bodies are intrinsics.
macro_rules! intrinsics {
    ($(fn $name:ident $(<const $constant:ident: usize>)? ($($arguments:tt)*) $(-> $output:ty)? $body:block)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe)]
        fn $name $(<const $constant: usize>)? ($($arguments)*) $(-> $output)? {
            // SAFETY: the processor has been checked.
            unsafe { $body }
        }
    )*};
}
pub(super) use intrinsics;

/// The first values of a slice, as a register.
#[inline(always)]
pub fn read<R: Pod, T: Pod>(values: &[T]) -> R {
    assert!(size_of::<R>() <= size_of_val(values));
    // SAFETY: there are enough bytes, and any bits are a register.
    unsafe { values.as_ptr().cast::<R>().read_unaligned() }
}

#[inline(always)]
pub fn write<R: Pod, T: Pod>(register: R, values: &mut [T]) {
    cast_slice_mut(values)[..size_of::<R>()].copy_from_slice(bytemuck::bytes_of(&register));
}
