//! Records emulated launches, so that the tests can replay them under sanitizers.

use super::arguments::{Arguments, View};
use super::variant::Variant;
use std::cell::RefCell;

/// The views at the start of [`Arguments`].
const VIEWS: usize = std::mem::offset_of!(Arguments, tiling) / size_of::<View>();

/// The size of a kernel's argument.
pub const ARGUMENT_BYTES: usize = size_of::<Arguments>();

/// One launch.
pub struct Recording {
    /// The kernel.
    pub variant: Variant,
    /// The bytes of its argument, then what each view in that held before the launch.
    pub bytes: Vec<u8>,
}

thread_local! {
    static TAPE: RefCell<Option<Vec<Recording>>> = const { RefCell::new(None) };
}

/// Runs `work`, and returns the launches that it makes from this thread.
pub fn record(work: impl FnOnce()) -> Vec<Recording> {
    TAPE.set(Some(Vec::new()));
    work();
    TAPE.take().unwrap_or_default()
}

/// # Safety
/// The views must be of host memory.
pub(super) unsafe fn note(variant: Variant, arguments: &Arguments) {
    TAPE.with_borrow_mut(|tape| {
        let Some(tape) = tape else { return };
        let start = std::ptr::from_ref(arguments);
        // SAFETY: the struct has no padding and starts with its views, each of which spans `bytes`.
        unsafe {
            let mut bytes = std::slice::from_raw_parts(start.cast::<u8>(), ARGUMENT_BYTES).to_vec();
            for view in
                std::slice::from_raw_parts(start.cast::<View>(), VIEWS).iter().filter(|view| view.data.0 != 0)
            {
                bytes.extend_from_slice(std::slice::from_raw_parts(
                    view.data.0 as *const u8,
                    view.bytes as usize,
                ));
            }
            tape.push(Recording { variant, bytes });
        }
    });
}
