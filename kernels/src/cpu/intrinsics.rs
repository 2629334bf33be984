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

/// Defines a type that holds one register, with its three operators.
macro_rules! register {
    ($visibility:vis $name:ident($register:ty), [$add:ident, $sub:ident, $mul:ident]) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        $visibility struct $name($register);

        // SAFETY: a transparent wrapper of a vector of floats, for which any bits are valid.
        unsafe impl bytemuck::Zeroable for $name {}
        // SAFETY: as above, and there is no padding.
        unsafe impl bytemuck::Pod for $name {}

        impl std::ops::Add for $name {
            type Output = Self;
            intrinsics! { fn add(self, other: Self) -> Self { Self($add(self.0, other.0)) } }
        }
        impl std::ops::Sub for $name {
            type Output = Self;
            intrinsics! { fn sub(self, other: Self) -> Self { Self($sub(self.0, other.0)) } }
        }
        impl std::ops::Mul for $name {
            type Output = Self;
            intrinsics! { fn mul(self, other: Self) -> Self { Self($mul(self.0, other.0)) } }
        }
    };
}
pub(super) use register;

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
