//! The manual's links work both as files and under `cargo doc`.

use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<PathBuf> {
    let listed = |folder| std::fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let docs = listed("docs").chain(listed("docs/tools"));
    let others =
        ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "models/README.md"].map(|name| root().join(name));
    docs.filter(|path| path.extension().is_some_and(|extension| extension == "md")).chain(others).collect()
}

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Each `[label]: target`.
fn definitions(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]: "))
}

fn has_heading(text: &str, anchor: &str) -> bool {
    text.lines().filter(|line| line.starts_with('#')).any(|heading| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "") == anchor
    })
}

#[test]
fn every_link_leads_somewhere_in_both_places() {
    let (overrides, modules) =
        (read(&root().join("src/manual/links.md")), read(&root().join("src/manual/mod.rs")));
    for page in pages() {
        let (text, name) = (read(&page), page.strip_prefix(root()).unwrap().display().to_string());
        assert!(
            name == "README.md" || modules.contains(&format!("\"{name}\"")),
            "{name} is not in src/manual/mod.rs"
        );
        for target in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let works =
                target.strip_prefix('#').map_or(target.starts_with("https://"), |at| has_heading(&text, at));
            assert!(works, "{name}: {target} must be a heading, a URL or a reference");
        }
        for (label, target) in definitions(&text) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = page.with_file_name(file);
            assert!(
                file.is_file() && (anchor.is_empty() || has_heading(&read(&file), anchor)),
                "{name}: {target}"
            );
            let is_overridden = definitions(&overrides).any(|(own, to)| own == label && to.ends_with(anchor));
            assert!(
                is_overridden || label.ends_with(".jpg"),
                "{name}: {label} is not in src/manual/links.md"
            );
        }
    }
}
