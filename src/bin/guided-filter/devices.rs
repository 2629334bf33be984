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
    #[command(flatten)]
    hardware: Hardware,
}

impl Devices {
    pub fn run(self) -> Result<()> {
        let device = self.hardware.start();
        print(Runtime::detect())?;
        let device = device?;
        if self.check {
            let check = DeviceCheck::run(device)?;
            print(format!("\n{check}"))?;
            ensure!(check.passed(), "the check failed; please report the output above");
        }
        Ok(())
    }
}
