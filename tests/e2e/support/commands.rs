//! Running a command, and judging what it printed.

use std::process::{Command, Output};

use super::Node;

pub fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

#[track_caller]
pub fn assert_says(output: &Output, succeeds: bool, phrases: &[&str]) {
    let text = printed(output);
    assert_eq!(output.status.code(), Some(i32::from(!succeeds)), "{text}");
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in\n{text}");
    }
}

/// A command that sees the node's daemon, if it has one, and no key of this machine's.
pub fn beside(node: &Node, arguments: &[&str]) -> Command {
    let mut command = node.waypost(arguments);
    command
        .arg("--socket")
        .arg(node.control_socket())
        .env_remove("WAYPOST_PUBSUB_KEY");
    command
}
