//! Types the tutorial's commands into a shell on each of two hosts.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

const TUTORIAL: &str = include_str!("../../docs/guides/tutorial.md");

/// Sources each script that appears. The mounts give the host default paths of its own.
const SHELL: &str = r#"
    mount -t tmpfs none /run && mount -t tmpfs none /var/lib || exit
    trap 'status=1' ERR
    while true; do
        until [ -e next ]; do sleep 0.02; done
        mv next current
        status=0
        . ./current > output 2>&1
        echo $status > ending && mv ending status
    done
"#;

pub struct Terminal {
    node: Node,
    _shell: Process,
}

impl Terminal {
    pub fn open(node: Node) -> Result<Self> {
        let directory = Path::new(WAYPOST)
            .parent()
            .expect("a binary is in a directory");
        let mut command = Command::new("unshare");
        // Background jobs end with the PID namespace.
        command.args([
            "--mount",
            "--pid",
            "--kill-child",
            "--mount-proc",
            "bash",
            "-c",
            SHELL,
        ]);
        command.env(
            "PATH",
            format!("{}:{}", directory.display(), std::env::var("PATH")?),
        );
        command.current_dir(node.directory());
        Ok(Self {
            _shell: node.spawn(command)?,
            node,
        })
    }

    fn enter_and_compare(&self, commands: &str, shown: Option<&str>) -> Result {
        // The last command before some output only looks. The others act, and get one try.
        let last_line = commands.trim_end().rfind('\n').map_or(0, |end| end + 1);
        let (acting, commands) = commands.split_at(shown.map_or(commands.len(), |_| last_line));
        let (succeeded, output) = self.enter(acting)?;
        assert!(succeeded, "{acting}{output}");
        let Some(shown) = shown else { return Ok(()) };
        // A person types more slowly than a daemon starts, so the test looks until it is so.
        let mut output = String::new();
        let same = wait_until("the output on the page", || {
            let succeeded;
            (succeeded, output) = self.enter(commands)?;
            Ok(succeeded && lasting_words(&output).ends_with(&lasting_words(shown)[1..]))
        });
        assert!(same.is_ok(), "{commands}printed\n{output}");
        Ok(())
    }

    /// Whether every command succeeded, and what they printed.
    fn enter(&self, commands: &str) -> Result<(bool, String)> {
        let file = |name| self.node.directory().join(name);
        fs::write(file("typing"), commands)?;
        fs::rename(file("typing"), file("next"))?;
        let status = poll_for(commands, PATIENCE, || {
            Ok(fs::read_to_string(file("status")).ok())
        })?;
        fs::remove_file(file("status"))?;
        Ok((status.trim() == "0", fs::read_to_string(file("output"))?))
    }
}

/// The words of some output, less the times, which vary.
fn lasting_words(output: &str) -> Vec<&str> {
    let is_time =
        |word: &str| word.contains(':') || word.parse::<f64>().is_ok() && word.contains('.');
    output
        .split_whitespace()
        .filter(|word| !is_time(word))
        .collect()
}

/// Types each block of commands on the hosts that its first line names, as in `# On a and b`.
/// Returns how many outputs were compared with the page.
pub fn follow(page: &str, terminals: &[Terminal]) -> Result<usize> {
    let mut blocks = page.split("```").skip(1).step_by(2).peekable();
    let mut compared = 0;
    while let Some(block) = blocks.next() {
        let parts = block
            .strip_prefix("sh\n# On ")
            .and_then(|rest| rest.split_once('\n'));
        let (hosts, commands) = parts.unwrap_or_else(|| panic!("which host is this for?\n{block}"));
        let shown = blocks.next_if(|next| next.starts_with("text\n"));
        for host in hosts
            .split([',', ' '])
            .filter(|word| !["", "and"].contains(word))
        {
            let terminal = terminals
                .iter()
                .find(|terminal| terminal.node.name() == host);
            terminal
                .expect("a known host")
                .enter_and_compare(commands, shown)?;
            compared += usize::from(shown.is_some());
        }
    }
    Ok(compared)
}

#[test]
fn the_commands_work_and_print_what_the_page_shows() -> Result {
    let bed = testbed!();
    require("unshare");
    require("ip");
    require("ping");
    let (a, b) = (bed.host("a")?, bed.host("b")?);
    a.connect("eth0", &b, "eth0")?;
    a.links().add_address("eth0", "192.0.2.1/24")?;
    b.links().add_address("eth0", "192.0.2.2/24")?;
    let terminals = [Terminal::open(a)?, Terminal::open(b)?];
    assert!(follow(TUTORIAL, &terminals)? >= 4);
    for terminal in terminals {
        assert!(
            terminal.node.links().index("lisp0").is_err(),
            "the device is gone"
        );
    }
    Ok(())
}
