//! The `guided-filter` binary, end to end.

#[path = "../../../tests/common/mod.rs"]
mod common;

mod applications;
mod batched_inference;
mod batches;
mod commands;
mod content;
mod depth;
mod formats;
mod holes;
mod labels;
mod metadata;
mod ranks;
mod reported;
mod saved;
mod scenes;
mod training;

use std::path::{Path, PathBuf};
use std::process::Command;
use tch::{Kind, Tensor};
use tch_guided_filter_tools::io::{Picture, Samples};

/// A temporary working folder, in which commands run.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// The path of `name`, whose folder is made.
    fn path(&self, name: &str) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    /// Arguments are split at spaces, and `~` stands for a space within one.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_guided-filter"));
        command
            .current_dir(self.0.path())
            .env("OMP_NUM_THREADS", "1")
            .args(line.split(' ').map(|word| word.replace('~', " ")));
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// The exit status, and what went to standard error.
    fn messages(&self, line: &str) -> (i32, String) {
        let output = self.command(line).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    }

    /// Checks that the command fails with one line that holds every one of `parts`.
    #[track_caller]
    fn fails(&self, line: &str, parts: &[&str]) {
        let output = self.command(line).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1)
                && message.lines().count() == 1
                && parts.iter().all(|part| message.contains(part)),
            "{line}: {message}"
        );
    }

    fn write(&self, name: &str, pixels: &Tensor, samples: Samples) {
        Picture::new(pixels.to_kind(Kind::Float), samples).write(self.path(name)).unwrap();
    }

    /// Writes an 8-bit RGB image of noise.
    fn image(&self, name: &str, [height, width]: [i64; 2], seed: u64) {
        self.write(name, &common::noise([1, 3, height, width], seed), Samples::U8);
    }

    fn copy(&self, from: &Path, name: &str) {
        if from.is_dir() {
            for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
                self.copy(&entry.path(), &format!("{name}/{}", entry.file_name().to_str().unwrap()));
            }
        } else {
            std::fs::write(self.path(name), std::fs::read(from).unwrap()).unwrap();
        }
    }

    fn read(&self, name: &str) -> Picture {
        Picture::read(self.path(name)).unwrap()
    }

    /// An `.npy` output, through `tch`'s reader and not ours.
    fn array(&self, name: &str) -> Tensor {
        Tensor::read_npy(self.path(name)).unwrap()
    }

    /// Saves `values` as NumPy does, with this type, such as `<u2`.
    fn save_array(&self, name: &str, values: &Tensor, dtype: &str) {
        let shape: String = values.size().iter().map(|len| format!("{len},")).collect();
        let header = format!("{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({shape}), }}");
        let mut file = [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:<117}\n").as_bytes()].concat();
        for value in common::values(values) {
            match &dtype[1..] {
                "f4" => file.extend((value as f32).to_le_bytes()),
                "f8" => file.extend(value.to_le_bytes()),
                whole => file.extend(&(value as i64).to_le_bytes()[..whole[1..].parse().unwrap()]),
            }
        }
        std::fs::write(self.path(name), file).unwrap();
    }

    fn list(&self, folder: &str) -> Vec<String> {
        let mut names: Vec<_> = std::fs::read_dir(self.path(folder))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}
