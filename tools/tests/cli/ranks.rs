//! Training on several processes, which meet on the loopback address.
#![cfg(target_os = "linux")]

use crate::Desk;
use crate::training::{OPERATOR, SCENES, SENSOR, desk, outcome, validation_losses};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

fn free_port() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string()
}

/// Starts a rank for each command line.
fn launch(desk: &Desk, lines: &[&str], timeout: &str) -> Vec<Child> {
    let port = free_port();
    let start = |(rank, line): (usize, &&str)| {
        let (rank, size) = (rank.to_string(), lines.len().to_string());
        let variables = [
            ("RANK", &*rank),
            ("LOCAL_RANK", &rank),
            ("WORLD_SIZE", &size),
            ("MASTER_ADDR", "127.0.0.1"),
            ("MASTER_PORT", &port),
            ("GUIDED_FILTER_TIMEOUT", timeout),
            // Each machine's agent counts its own restarts.
            ("TORCHELASTIC_RESTART_COUNT", &rank),
        ];
        desk.command(line).envs(variables).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    lines.iter().enumerate().map(start).collect()
}

/// The exit status, and all that was printed.
fn end(rank: Child) -> (Option<i32>, String) {
    let output = rank.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// Every rank but the first is given a folder that must not come to exist.
fn train(desk: &Desk, line: &str, run: &str, ranks: usize) {
    let (first, rest) = (format!("{line} -o {run}"), format!("{line} -o unused"));
    let lines: Vec<_> = (0..ranks).map(|rank| if rank == 0 { &*first } else { &*rest }).collect();
    for (rank, (status, printed)) in launch(desk, &lines, "120").into_iter().map(end).enumerate() {
        assert!(status == Some(0) && printed.contains("steps done") == (rank == 0), "rank {rank}: {printed}");
    }
    assert!(!desk.path("unused").exists());
}

/// How far the second run's weights are from the first's, as a share of how far the first's have moved from `start`.
fn drift(desk: &Desk, start: &str, runs: [&str; 2]) -> f64 {
    let [start, first, second] = [start, runs[0], runs[1]].map(|run| outcome(desk, run).0.remove(0));
    let distance = |other: &std::collections::BTreeMap<String, Vec<f64>>| {
        let weights = first.iter().filter(|(name, _)| !name.starts_with("optimiser."));
        let squares =
            weights.flat_map(|(name, values)| values.iter().zip(&other[name]).map(|(a, b)| (a - b).powi(2)));
        squares.sum::<f64>().sqrt()
    };
    distance(&second) / distance(&start)
}

#[test]
fn ranks_give_one_process_s_weights_and_a_run_resumes_on_another_number() {
    let desk = desk();
    // Three samples do not divide by two.
    let operator = OPERATOR.replace("batch-size 2", "batch-size 3 --variant both");
    // An untrained sensor network has gradients that are rounding alone, which Adam follows even in one process.
    let sensor = SENSOR.replace("crop 32", "crop 64 --init depth-sensor --seed 2");
    for (index, task) in [&operator, SCENES, &sensor].into_iter().enumerate() {
        let line = format!("{task} --steps 8 --validate-every 4 --resume");
        let [start, alone, together, mixed] =
            ["start", "alone", "together", "mixed"].map(|name| format!("{name}{index}"));
        train(&desk, &format!("{line} --stop-at 1"), &start, 1);
        train(&desk, &line, &alone, 1);
        train(&desk, &format!("{line} --stop-at 1"), &together, 2);
        // After one step the optimiser's momentum is the gradient.
        let [own, expected] = [&together, &start].map(|run| {
            let tensors = outcome(&desk, run).0.remove(0).into_iter();
            tensors
                .filter(|(name, _)| name.starts_with("optimiser.momentum"))
                .flat_map(|(_, values)| values)
                .collect::<Vec<_>>()
        });
        let largest = expected.iter().fold(0.0, |most, value| value.abs().max(most));
        approx::assert_abs_diff_eq!(own[..], expected[..], epsilon = 1e-5 * largest);
        train(&desk, &line, &together, 2);
        for (ranks, stop) in [(2, 3), (1, 5), (3, 8)] {
            train(&desk, &format!("{line} --stop-at {stop}"), &mixed, ranks);
        }
        for run in [&together, &mixed] {
            let drift = drift(&desk, &start, [&alone, run]);
            println!("{run}: {drift:.1e}");
            // Adam and Muon magnify the rounding in gradients that are nearly 0, so the weights and the losses
            // drift apart. The gradients themselves have the tight bound above.
            assert!(drift < 5e-3, "{task}: {drift}");
            let [own, expected] = [run, &alone].map(|run| validation_losses(&outcome(&desk, run).1));
            approx::assert_relative_eq!(own[..], expected[..], max_relative = 1e-4);
        }
    }
}

fn signal(rank: &Child, name: &str) {
    assert!(
        Command::new("sh").args(["-c", &format!("kill -{name} {}", rank.id())]).status().unwrap().success()
    );
}

#[test]
fn the_others_stop_when_a_rank_is_lost_and_nothing_saved_is_lost() {
    let desk = desk();
    let line = format!("{OPERATOR} --steps 160 --validate-every 8 --resume");
    train(&desk, &line, "whole", 2);
    let rows =
        || std::fs::read_to_string(desk.path("broken/metrics.csv")).map_or(0, |text| text.lines().count());
    let losses = [
        (1, "KILL", 1, "has stopped"),
        (0, "KILL", 1, "has stopped"),
        (1, "STOP", 1, "not answered for 5 seconds"),
        (1, "INT", 130, "interrupted and saved"),
    ];
    for (victim, how, status, reason) in losses {
        let (enough, command) = (rows() + 3, format!("{line} -o broken"));
        // Without the silent rank, a wait for the timeout would not end within the test.
        let mut ranks = launch(&desk, &[&command, &command], if how == "STOP" { "5" } else { "100000" });
        while rows() < enough {
            assert!(ranks[0].try_wait().unwrap().is_none(), "the run ended early");
            std::thread::sleep(Duration::from_millis(2));
        }
        let mut lost = ranks.remove(victim);
        signal(&lost, how);
        let (code, printed) = end(ranks.remove(0));
        let _ = (lost.kill(), lost.wait());
        assert!(
            code == Some(status) && printed.contains(reason) && printed.contains("--resume"),
            "{how}: {printed}"
        );
    }
    train(&desk, &line, "broken", 2);
    let [whole, broken] = ["whole", "broken"].map(|run| outcome(&desk, run));
    assert!(whole == broken);
}

#[test]
fn a_bad_start_on_one_rank_is_explained_on_all() {
    let desk = desk();
    let (good, other_seed) = (format!("{OPERATOR} -o run"), format!("{OPERATOR} -o run --seed 3"));
    let small = good.replace("batch-size 2", "batch-size 1");
    let cases = [
        ([&good, &other_seed], "seed 0, not 3"),
        ([&small, &small], "at least the 2 ranks"),
        ([&good, &good], "already holds a run"),
    ];
    for (lines, reason) in cases {
        if reason.contains("already") {
            desk.run(&format!("{good} --steps 1"));
        }
        for (status, printed) in launch(&desk, &lines.map(String::as_str), "120").into_iter().map(end) {
            assert!(status == Some(1) && printed.contains(reason), "{printed}");
        }
    }
    let alone = |variables: &[(&str, &str)]| {
        String::from_utf8(desk.command(&good).envs(variables.iter().copied()).output().unwrap().stderr)
            .unwrap()
    };
    assert!(alone(&[("WORLD_SIZE", "2")]).contains("RANK is not set"));
    assert!(alone(&[("WORLD_SIZE", "2"), ("RANK", "2")]).contains("a number under 2"));
    let port = free_port();
    let waiting = [
        ("WORLD_SIZE", "2"),
        ("RANK", "0"),
        ("MASTER_ADDR", "127.0.0.1"),
        ("MASTER_PORT", &port),
        ("GUIDED_FILTER_TIMEOUT", "1"),
    ];
    assert!(alone(&waiting).contains("could not meet the others"));
}
