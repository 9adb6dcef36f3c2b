//! Running a command or scraping the metrics, and judging what was printed.

use std::io::Write;
use std::net::TcpStream;
use std::process::{Command, Output};

use super::{Node, PATIENCE, Result};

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

/// Asks the metrics port.
pub fn http_get(node: &Node, path: &str) -> Result<String> {
    let mut stream = node.run(|| TcpStream::connect("127.0.0.1:9342"))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    write!(stream, "GET {path} HTTP/1.1\r\nHost: router\r\n\r\n")?;
    Ok(std::io::read_to_string(stream)?)
}
