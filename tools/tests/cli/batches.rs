//! Many files, and where their results go.

use crate::Desk;
use crate::common::*;

#[test]
fn a_bad_file_is_named_and_skipped() {
    let desk = Desk::new();
    for (seed, (name, side)) in [("a.png", 20), ("b.PNG", 30), ("c d.tiff", 20)].into_iter().enumerate() {
        desk.image(&format!("in/{name}"), [side; 2], seed as u64);
    }
    for name in ["bad.jpg", "notes.txt", "._a.png"] {
        std::fs::write(desk.path(&format!("in/{name}")), "text").unwrap();
    }
    let output = desk.command("enhance in -o out").output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(1)
            && message.contains("skipped in/bad.jpg")
            && message.contains("1 of 4"),
        "{message}"
    );
    assert_eq!(desk.list("out"), ["a.png", "b.PNG", "c d.tiff"]);

    desk.run("enhance in/c~d.tiff -o alone.tiff");
    assert_close(&desk.read("out/c d.tiff").pixels, &desk.read("alone.tiff").pixels, 0.0);
}

#[test]
fn names_never_collide() {
    let desk = Desk::new();
    let names = ["x/a.png", "y/A.png", "z/a.tiff"];
    names.iter().zip(1..).for_each(|(name, seed)| desk.image(name, [8, 8], seed));
    desk.run("smooth x y z -r 0 -o out --format png");
    for (input, output) in names.iter().zip(["out/a.png", "out/A-2.png", "out/a-3.png"]) {
        assert_close(&desk.read(output).pixels, &desk.read(input).pixels, 0.0);
    }
    desk.fails("dehaze x/a.png -o same.png --transmission ./same.png", &["same.png", "two outputs"]);
}

#[test]
fn an_input_is_not_overwritten_unasked() {
    let desk = Desk::new();
    desk.image("in/a.png", [8, 8], 1);
    desk.image("other/a.png", [8, 8], 2);
    let before = std::fs::read(desk.path("in/a.png")).unwrap();
    for line in [
        "smooth in -o in",
        "smooth in/a.png -o other/../in/a.png",
        "smooth other/a.png --guide in/a.png -o in/a.png",
    ] {
        desk.fails(line, &["a.png", "--overwrite"]);
    }
    desk.fails("smooth other in -o in --overwrite", &["in/a.png", "another folder"]);
    assert_eq!(std::fs::read(desk.path("in/a.png")).unwrap(), before);
    desk.run("smooth in -o in --overwrite");
    assert_ne!(std::fs::read(desk.path("in/a.png")).unwrap(), before);
    assert_eq!(desk.list("in"), ["a.png"]);
}

#[test]
fn a_bad_output_is_found_before_any_input_is_read() {
    let desk = Desk::new();
    std::fs::write(desk.path("file"), "").unwrap();
    desk.fails("smooth missing.png -o out.xyz", &["out.xyz", "unknown output format", ".png"]);
    desk.fails("smooth missing.png -o nowhere/out.png", &["nowhere/out.png", "cannot write"]);
    desk.fails("smooth missing.png other.png -o file/out", &["file/out", "cannot make the folder"]);
    desk.fails("smooth missing.png other.png -o out.png", &["out.png", "output folder"]);
    desk.fails("smooth missing.png -o out.png", &["missing.png", "No such file"]);
}

#[test]
#[cfg(unix)]
fn a_replaced_file_keeps_its_permissions_and_its_links() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let desk = Desk::new();
    desk.image("a.png", [8, 8], 1);
    symlink("a.png", desk.path("link.png")).unwrap();
    for (name, mode) in [("a.png", 0o640), ("link.png", 0o444)] {
        let before = desk.read("a.png").pixels;
        std::fs::set_permissions(desk.path("a.png"), PermissionsExt::from_mode(mode)).unwrap();
        desk.run(&format!("smooth {name} -o {name} --overwrite"));
        assert!(!desk.read("a.png").pixels.equal(&before) && desk.path("link.png").is_symlink());
        assert_eq!(desk.path("a.png").metadata().unwrap().permissions().mode() & 0o777, mode);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_message_that_cannot_be_printed_does_not_stop_the_batch() {
    let desk = Desk::new();
    ["b", "c"].iter().for_each(|name| desk.image(&format!("in/{name}.png"), [8, 8], 1));
    std::fs::write(desk.path("in/a.png"), "text").unwrap();
    let closed = std::io::pipe().unwrap().1.into();
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap().into();
    let sinks: [(_, std::process::Stdio); 2] = [("closed", closed), ("full", full)];
    for (folder, stderr) in sinks {
        let status = desk.command(&format!("smooth in -o {folder}")).stderr(stderr).status().unwrap();
        assert_eq!((status.code(), desk.list(folder)), (Some(1), vec!["b.png".into(), "c.png".into()]));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_signal_during_a_write_leaves_no_partial_file() {
    use std::os::unix::process::ExitStatusExt;
    let desk = Desk::new();
    desk.image("in.tif", [2000, 3000], 1);
    let mut child = desk.command("smooth in.tif -r 0 --bits 16 -o out.png").spawn().unwrap();
    // An earlier one, which is gone at once, only shows that the folder can be written.
    let mut before = Vec::new();
    while before.len() < 2 || before != desk.list(".") {
        before = desk.list(".");
        std::thread::sleep(std::time::Duration::from_millis(20));
        assert!(child.try_wait().unwrap().is_none(), "the write was missed");
    }
    assert!(before[0].starts_with(".partial"));
    std::process::Command::new("sh").args(["-c", &format!("kill {}", child.id())]).status().unwrap();
    assert_eq!((child.wait().unwrap().signal(), desk.list(".")), (Some(15), vec!["in.tif".to_owned()]));
}
