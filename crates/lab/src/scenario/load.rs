//! Finds a scenario by its name or path.

use std::path::Path;

use waypost_testbed::{Result, bail};
use waypost_toml_file::{Source, suggest};

use super::tables::Scenario;

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../../netns/", $name, ".toml")))),*]
    };
}

/// Each name with its file.
pub const BUILT_IN: [(&str, &str); 16] = built_in!(
    "mobility",
    "host-move",
    "rloc-change",
    "failover",
    "border",
    "lossy",
    "nat",
    "negative",
    "fan-out",
    "lost-registers",
    "lost-notifies",
    "dead-server",
    "server-restart",
    "server-crash",
    "crowd",
    "churn"
);

/// A built-in name, or else a file.
pub fn load(name: &Path) -> Result<Scenario> {
    let text = name.to_string_lossy();
    let source = match BUILT_IN.iter().find(|(built_in, _)| *built_in == text) {
        Some((name, file)) => Source::from_bytes(name, file.as_bytes())?,
        None if !name.exists() && !text.contains(['/', '.']) => {
            let hint = suggest(&text, BUILT_IN.map(|(name, _)| name)).map_or_else(
                || "`waypost lab list` names the built-in ones".to_owned(),
                |meant| format!("did you mean `{meant}`?"),
            );
            bail!("{text} is neither a built-in scenario nor a file; {hint}");
        }
        None => Source::read(name)?,
    };
    let stem = name.file_stem().unwrap_or_default().to_string_lossy();
    Scenario::read(&stem, &source)
}
