//! The real state machines, joined by a simulated network with a virtual clock.

mod authorization;
mod configured;
mod convergence;
mod delegation;
mod flows;
mod foreign_notices;
mod insider;
mod lisp_sec;
mod lisp_sec_replies;
mod literal;
mod locator_formats;
mod messages;
mod nat;
mod nat_box;
mod network;
mod other_routers;
mod plain;
mod policy;
mod races;
mod scopes;
mod server_timers;
mod simulation;
mod single_nonce;
mod world;

/// All the Rust under `directory`.
fn sources(directory: &std::path::Path) -> String {
    let paths = std::fs::read_dir(directory).unwrap();
    let read = |path: std::path::PathBuf| match path.extension() {
        _ if path.is_dir() => sources(&path),
        Some(extension) if extension == "rs" => std::fs::read_to_string(path).unwrap(),
        _ => String::new(),
    };
    paths.map(|entry| read(entry.unwrap().path())).collect()
}

#[test]
fn the_conformance_page_names_only_tests_that_exist() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let tests = ["crates", "src", "tests"]
        .map(|name| sources(&root.join(name)))
        .concat();
    let page = std::fs::read_to_string(root.join("docs/reference/conformance.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with('|'));
    let quoted = rows.flat_map(|row| row.split('`').skip(1).step_by(2));
    let names: Vec<&str> = quoted
        .filter(|text| text.contains('_') && !text.contains('.'))
        .collect();
    assert!(names.len() > 30);
    for name in names {
        assert!(
            tests.contains(&format!("#[test]\nfn {name}("))
                || tests.contains(&format!("#[test]\n    fn {name}(")),
            "there is no test {name}"
        );
    }
}
