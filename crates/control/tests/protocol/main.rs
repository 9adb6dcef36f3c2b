//! The real state machines, joined by a simulated network with a virtual clock.

mod authorization;
mod configured;
mod delegation;
mod flows;
mod lisp_sec;
mod literal;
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

#[test]
fn the_conformance_page_names_only_tests_that_exist() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = std::fs::read_dir(root.join("tests/protocol")).unwrap();
    let tests: String = files
        .filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok())
        .collect();
    let page = std::fs::read_to_string(root.join("../../docs/reference/conformance.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with('|'));
    let quoted = rows.flat_map(|row| row.split('`').skip(1).step_by(2));
    let names: Vec<&str> = quoted
        .filter(|text| text.contains('_') && !text.contains('.'))
        .collect();
    assert!(names.len() > 30);
    for name in names {
        assert!(
            tests.contains(&format!("fn {name}(")),
            "there is no test {name}"
        );
    }
}
