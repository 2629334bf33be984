//! The instructions that a launch executes, from its disassembled cubin and the turns of its loops.
//!
//! The kernel's graph of branches gives its loops. Each is known by the source line of its backward
//! branch, for which the emulator has counted the turns. An instruction counts once for each turn of
//! its innermost loop, and for all 32 lanes of the warp, idle or not. Both sides of every other branch
//! count, so the result is an upper bound, and a close one for the packed kernels, which hardly branch.
//! Left out are the subroutines for a division's rare cases, and the paths for a warp that has diverged.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::process::Command;
use tch_guided_filter::diagnostics::cuda::{Launch, Variant, compile};

struct Instruction {
    /// The `file:line` that it comes from.
    place: String,
    next: Vec<usize>,
    /// Whether it takes an f64 unit.
    is_f64: bool,
}

fn disassemble(variant: Variant, capability: i32) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, compile(variant, capability).unwrap().code).unwrap();
    let output =
        Command::new("nvdisasm").args(["--print-code", "--print-line-info"]).arg(file.path()).output();
    String::from_utf8(output.expect("run these tests through scripts/check-cuda").stdout).unwrap()
}

fn parse(listing: &str) -> Vec<Instruction> {
    let (mut code, mut labels, mut place) = (Vec::new(), HashMap::new(), String::new());
    for line in listing.lines().map(str::trim) {
        if let Some((file, number)) =
            line.strip_prefix("//## File \"").and_then(|rest| rest.split_once("\", line "))
        {
            place = format!("{}:{number}", file.rsplit('/').next().unwrap());
        } else if let Some(label) = line.strip_suffix(':') {
            labels.insert(label, code.len());
        } else if let Some((_, text)) = line.strip_prefix("/*").and_then(|rest| rest.split_once("*/")) {
            code.push((text.trim(), place.clone()));
        }
    }
    let instruction = |(index, (text, place)): (usize, (&str, String))| {
        let guarded = text.starts_with('@');
        let operation = text.split_whitespace().nth(guarded.into()).unwrap().trim_end_matches(';');
        let target = || labels[text.split_once("`(").unwrap().1.split_once(')').unwrap().0];
        let next = match operation.split('.').next().unwrap() {
            "BRA" if operation.contains(".DIV") => vec![index + 1],
            "BRA" if guarded || text.contains(',') => vec![index + 1, target()],
            "BRA" => vec![target()],
            "EXIT" if !guarded => vec![],
            _ => vec![index + 1],
        };
        assert!(!operation.starts_with("BRX"), "an indirect branch cannot be followed");
        let is_f64 = ["DADD", "DMUL", "DFMA", "DSETP", "DMNMX", ".F64", "64H"]
            .iter()
            .any(|word| operation.contains(word));
        Instruction { place, next, is_f64 }
    };
    code.into_iter().enumerate().map(instruction).collect()
}

/// The instructions that can be reached, and the branches to an instruction that is still being followed.
fn walk(code: &[Instruction]) -> (BTreeSet<usize>, Vec<[usize; 2]>) {
    let (mut reached, mut open, mut backward) = (BTreeSet::from([0]), BTreeSet::from([0]), Vec::new());
    let mut path = vec![(0, code[0].next.iter())];
    while let Some((at, rest)) = path.last_mut() {
        match rest.next() {
            Some(&next) if open.contains(&next) => backward.push([*at, next]),
            Some(&next) if reached.insert(next) => {
                open.insert(next);
                path.push((next, code[next].next.iter()));
            }
            Some(_) => {}
            None => drop(open.remove(&path.pop().unwrap().0)),
        }
    }
    (reached, backward)
}

/// What `warps` execute of `listing`, given the turns of each loop: in all, and of f64.
fn executed(listing: &str, warps: u64, turns: &BTreeMap<String, u64>) -> [f64; 2] {
    let code = parse(listing);
    let (reached, backward) = walk(&code);
    let mut before = vec![Vec::new(); code.len()];
    reached.iter().for_each(|&at| code[at].next.iter().for_each(|&next| before[next].push(at)));

    // A loop is all that leads to its backward branch without passing its head.
    let mut loops: BTreeMap<usize, (&str, BTreeSet<usize>)> = BTreeMap::new();
    for [branch, head] in backward {
        let (_, body) = loops.entry(head).or_insert((&code[branch].place, BTreeSet::from([head])));
        let mut pending = vec![branch];
        while let Some(at) = pending.pop() {
            pending.extend(body.insert(at).then_some(&before[at]).into_iter().flatten());
        }
    }
    for (place, count) in turns {
        if loops.values().any(|each| each.0 == place) {
            continue;
        }
        // The assembler has given the branch another line. The loop is the smallest that has this one's step.
        let holders = loops.values_mut().filter(|each| each.1.iter().any(|&at| code[at].place == *place));
        let own = holders.min_by_key(|each| each.1.len()).filter(|each| !turns.contains_key(each.0));
        own.unwrap_or_else(|| panic!("{count} turns at {place} are of no loop in the cubin")).0 = place;
    }
    let times = |at| {
        let innermost = loops.values().filter(|each| each.1.contains(at)).min_by_key(|each| each.1.len());
        innermost.map_or(warps as f64, |(place, _)| {
            // The copies of a loop that has been inlined share its turns.
            turns.get(*place).map_or(0.0, |&count| count as f64)
                / loops.values().filter(|each| each.0 == *place).count() as f64
        })
    };
    [false, true].map(|only_f64| {
        32.0 * reached.iter().filter(|&&at| code[at].is_f64 || !only_f64).map(times).sum::<f64>()
    })
}

pub fn of_launch(launch: &Launch, capability: i32) -> [f64; 2] {
    executed(&disassemble(launch.variant, capability), launch.warps, &launch.turns)
}

#[test]
fn the_count_of_a_known_listing() {
    let listing = r#"
        /*0000*/ MOV R0, RZ ;
.L_outer:
        /*0010*/ @P0 EXIT ;
.L_inner:
        /*0020*/ DADD R2, R2, R4 ;
        /*0030*/ BRA.DIV UR4, `(.L_diverged) ;
        //## File "/somewhere/a.cuh", line 7
        /*0040*/ @P1 BRA `(.L_inner) ;
        //## File "/somewhere/a.cuh", line 5
        /*0050*/ @!P2 BRA `(.L_outer) ;
        /*0060*/ EXIT ;
.L_diverged:
        /*0070*/ BRA `(.L_inner) ;
"#;
    let turns = [("a.cuh:5".into(), 6), ("a.cuh:7".into(), 50)].into();
    assert_eq!(
        executed(listing, 2, &turns),
        [2 * 2 + 2 * 6 + 3 * 50, 50].map(|count| 32.0 * f64::from(count))
    );
}
