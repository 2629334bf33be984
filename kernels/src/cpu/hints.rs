//! Hints to the processor and to the compiler. None changes a result.

/// The bytes that one hint brings.
pub const CACHE_LINE: usize = 64;

/// Asks for `data` in the second-level cache, since it will be used in a while.
#[inline(always)]
pub fn prefetch<T>(data: *const T) {
    fetch::<T, false>(data);
}

/// Asks for `data` in the first-level cache, since the next block will use it.
#[inline(always)]
pub fn prefetch_near<T>(data: *const T) {
    fetch::<T, true>(data);
}

#[inline(always)]
fn fetch<T, const NEAR: bool>(data: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, whatever the address, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if NEAR { _mm_prefetch::<_MM_HINT_T0>(data.cast()) } else { _mm_prefetch::<_MM_HINT_T1>(data.cast()) }
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe {
        use std::arch::asm;
        if NEAR {
            asm!("prfm pldl1keep, [{}]", in(reg) data.addr(), options(nomem, nostack, preserves_flags))
        } else {
            asm!("prfm pldl2keep, [{}]", in(reg) data.addr(), options(nomem, nostack, preserves_flags))
        }
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = data;
}

/// `pointer`, held in a register. Otherwise the compiler works out every address that is derived
/// from it beforehand, and keeps them on the stack.
#[inline(always)]
#[allow(unused_mut, clippy::pointers_in_nomem_asm_block)]
pub fn pinned<T>(mut pointer: *mut T) -> *mut T {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("/* {} */", inout(reg) pointer, options(pure, nomem, nostack, preserves_flags));
    }
    pointer
}

/// Calls `body` with `0..count`. Up to two calls are written out, which makes their index a constant.
#[inline(always)]
pub fn unrolled(count: usize, mut body: impl FnMut(usize)) {
    if count == 2 {
        body(0);
        return body(1);
    }
    for index in 0..count {
        body(index);
    }
}

/// Marks a branch as rare, so that it stays a branch.
#[cold]
#[inline(always)]
pub fn cold() {}
