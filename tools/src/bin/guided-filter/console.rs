//! What the commands print.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use std::collections::BTreeSet;
use std::io::Write;
use std::sync::{Mutex, PoisonError};

/// The latest bar, which a note must not be printed over.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// A bar on standard error, which is hidden unless that is a terminal.
pub fn progress_bar(len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} {msg} {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(len).with_style(style);
    *BAR.lock().unwrap_or_else(PoisonError::into_inner) = Some(bar.clone());
    bar
}

/// Tells the user something on standard error, once however many files it applies to.
pub fn note(text: impl Into<String>) {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let text = with_flags(text.into());
    if SAID.lock().unwrap_or_else(PoisonError::into_inner).insert(text.clone()) {
        tell(format_args!("note: {text}"));
    }
}

/// Writes a line to standard error. A message that cannot be printed must not stop the work.
pub fn tell(text: impl std::fmt::Display) {
    let _ = above_the_bar(|| writeln!(std::io::stderr(), "{text}"));
}

fn above_the_bar<T>(write: impl FnOnce() -> T) -> T {
    let bar = BAR.lock().unwrap_or_else(PoisonError::into_inner).clone();
    bar.unwrap_or_else(ProgressBar::hidden).suspend(write)
}

/// What the library's messages call an option, and the flag that sets it.
const FLAGS: [(&str, &str); 7] = [
    ("`Model::load_part`", "--part"),
    ("`Picture::alpha_as_data`", "--no-alpha"),
    ("`Mode::PerChannel`", "--mode per-channel"),
    ("`Mode::Joint`", "--mode joint"),
    ("`Picture::read_within`", "--max-megapixels"),
    ("`nodata`", "--nodata"),
    ("`Trainer::resume`", "--resume"),
];

pub fn one_line(error: &anyhow::Error) -> String {
    // The library's messages include their causes.
    let own = error.chain().position(|error| error.is::<tch_guided_filter::Error>());
    let parts: Vec<_> =
        error.chain().take(own.map_or(usize::MAX, |index| index + 1)).map(ToString::to_string).collect();
    with_flags(parts.join(": ").replace(['\n', '\r'], " "))
}

fn with_flags(text: String) -> String {
    FLAGS.iter().fold(text, |text, (name, flag)| text.replace(name, flag))
}

/// `println!`, without the panic when the reader has gone.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    match above_the_bar(|| writeln!(std::io::stdout(), "{text}")) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
