//! The manual. Start with the [tutorial].

/// Shows a page of the manual, whose snippets then run as doctests. The first definition of a link
/// wins, so those in links.md replace the page's own, which lead to files.
macro_rules! page {
    ($name:ident, $path:literal $(, $pictures:literal)?) => {
        #[doc = concat!(
            include_str!("links.md"),
            $(include_str!(concat!(env!("OUT_DIR"), $pictures)),)?
            "\n",
            include_str!(concat!("../../", $path))
        )]
        pub mod $name {}
    };
}

page!(tutorial, "docs/tutorial.md", "/tutorial-pictures.md");
page!(installation, "docs/installation.md");
page!(troubleshooting, "docs/troubleshooting.md");
page!(changelog, "CHANGELOG.md");

page!(layers, "docs/layers.md");
page!(upsampler, "docs/upsampler.md");
page!(applications, "docs/imaging.md");
page!(pytorch, "docs/pytorch.md");
page!(devices, "docs/devices.md");
page!(performance, "docs/performance.md");
page!(numerics, "docs/numerics.md");

page!(command_line, "docs/tools/command-line.md");
page!(tools, "docs/tools/library.md");
page!(files, "docs/tools/files.md");
page!(training, "docs/tools/training.md");
page!(export, "docs/tools/export.md");
page!(models, "models/README.md");
page!(weight_files, "docs/tools/weight-files.md");

page!(architecture, "docs/architecture.md");
page!(derivation, "docs/derivation.md");
page!(contributing, "CONTRIBUTING.md");
