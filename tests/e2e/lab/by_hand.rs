//! `lab up`, `exec`, `move` and `down`.

use super::*;

/// A testbed that is up, and is taken down even if the test fails.
pub struct Up {
    name: String,
    /// Makes the command for some arguments of `waypost lab`.
    lab: fn(&str) -> Command,
}

impl Up {
    pub fn new(name: &str, lab: fn(&str) -> Command) -> Result<Self> {
        let up = Self {
            name: format!("{name}-{}", std::process::id()),
            lab,
        };
        assert!(up.ask(0, "up", " mobility")?.contains("router1"));
        Ok(up)
    }

    pub fn ask(&self, status: i32, verb: &str, rest: &str) -> Result<String> {
        let mut command = (self.lab)(&format!("{verb} --name {}{rest}", self.name));
        Ok(expect(status, command.output()?))
    }

    pub fn map_cache(&self) -> Result<String> {
        self.ask(0, "exec", " router1 waypost show map-cache --json")
    }
}

impl Drop for Up {
    fn drop(&mut self) {
        let _ = (self.lab)(&format!("down --name {}", self.name)).output();
    }
}

#[test]
fn two_testbeds_are_up_at_once_and_each_is_driven_by_hand() -> Result {
    require_root();
    require("ping");
    let (one, other) = (Up::new("one", lab)?, Up::new("other", lab)?);
    assert!(one.ask(1, "up", "")?.contains("already up"));
    assert!(
        one.ask(1, "exec", " nowhere true")?
            .contains("no node named nowhere")
    );
    one.ask(1, "exec", " host1 /bin/false")?;
    one.ask(0, "exec", " host1 /bin/ping -c 1 -w 30 10.0.0.2")?;
    assert!(one.map_cache()?.contains("198.18.2.1"));
    let answer = one.ask(0, "exec", " router1 waypost lig 10.0.0.2")?;
    assert!(answer.contains("198.18.2.1"), "{answer}");

    let moved = one.ask(0, "move", "")?;
    assert!(
        moved.contains("1/1 converged") && moved.contains("behind home2"),
        "{moved}"
    );
    assert!(one.map_cache()?.contains("198.18.2.2"));
    assert!(!other.map_cache()?.contains("198.18.2.2"));

    one.ask(0, "down", "")?;
    assert!(one.ask(1, "move", "")?.contains("no testbed named"));
    other.ask(0, "move", "")?;
    Ok(())
}
