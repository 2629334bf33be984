//! The `devices` command.

use crate::console::print;
use crate::flags::Hardware;
use anyhow::{Result, ensure};
use clap::Args;
use tch_guided_filter::{DeviceCheck, Runtime};

#[derive(Args)]
pub struct Devices {
    /// Also compare the layers on the device with plain ops on the CPU, and time them
    #[arg(long)]
    check: bool,
    /// Compile the usual CUDA kernels into the cache, for GPUs such as sm_86,sm_90. It needs no GPU
    #[arg(long, value_name = "ARCHITECTURE", value_delimiter = ',')]
    compile: Vec<String>,
    #[command(flatten)]
    hardware: Hardware,
}

impl Devices {
    pub fn run(self) -> Result<()> {
        let device = self.hardware.start();
        print(Runtime::detect())?;
        let device = device?;
        for architecture in &self.compile {
            let (count, folder) = Runtime::compile_kernels(architecture)?;
            print(format!("{count} kernels for {architecture} are in {}", folder.display()))?;
        }
        if self.check {
            let check = DeviceCheck::run(device)?;
            print(format!("\n{check}"))?;
            ensure!(check.passed(), "the check failed; please report the output above");
        }
        Ok(())
    }
}
