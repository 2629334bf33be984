//! Training under torchrun. scripts/check-python runs this, with torch installed.

use std::process::Command;
use tch::{Tensor, kind::FLOAT_CPU};
use tch_guided_filter_tools::io::{Picture, Samples};

/// The first agent's worker fails once. That agent counts a restart, and the second, which only follows, does not.
#[test]
fn ranks_of_two_torchrun_agents_meet_again_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let texture = Picture::new(Tensor::rand([1, 3, 32, 32], FLOAT_CPU), Samples::U8);
    texture.write(folder.path().join("texture.png")).unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let launcher = format!(
        "-m torch.distributed.run --nnodes 2 --nproc-per-node 1 --max-restarts 1 --monitor-interval 0.1 --local-addr 127.0.0.1 \
         --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:{port} --rdzv-id test --no-python sh -c"
    );
    let train = "echo $TORCHELASTIC_RESTART_COUNT >count$1; \
                 exec \"$0\" train depth --scale 4 --textures texture.png --crop 16 --steps 4 --threads 1 --resume -o run";
    let scripts = [format!("if mkdir failed; then sleep 1; exit 1; fi; {train}"), train.into()];
    let agents = [0, 1].map(|agent| {
        let mut command = Command::new("python");
        command.args(launcher.split(' ')).args([
            &scripts[agent],
            env!("CARGO_BIN_EXE_guided-filter"),
            &agent.to_string(),
        ]);
        command.env("GUIDED_FILTER_TIMEOUT", "30").current_dir(&folder).spawn().unwrap()
    });
    assert_eq!(agents.map(|mut agent| agent.wait().unwrap().success()), [true; 2]);
    let counts = ["count0", "count1"].map(|name| std::fs::read_to_string(folder.path().join(name)).unwrap());
    assert!(counts[0] != counts[1] && folder.path().join("run/best.safetensors").exists(), "{counts:?}");
}
