//! Ending on a signal, without leaving a half-written file.

use tch_guided_filter_tools::io::abandon_writes;

/// The command then dies of the signal itself, which is what stops a shell's loop.
#[cfg(unix)]
pub fn watch() {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
    // A signal that `nohup` or a shell has turned off stays off. Only Linux tells which those are.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let is_on = |signal: &i32| mask.map_or(*signal != SIGHUP, |mask| mask >> (signal - 1) & 1 == 0);
    let Ok(mut signals) =
        signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM].into_iter().filter(is_on))
    else {
        return;
    };
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            abandon_writes();
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    });
}

#[cfg(not(unix))]
pub fn watch() {
    let _ = ctrlc::set_handler(|| end());
}

/// Ends at once, with the status of a Ctrl-C.
pub fn end() -> ! {
    abandon_writes();
    std::process::exit(130)
}
