//! Finds a scenario, and checks the values that only make sense together.

use std::path::Path;

use waypost_testbed::{Result, bail};
use waypost_toml_file::{Source, suggest};

use super::{Scenario, router_name};

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../../netns/", $name, ".toml")))),*]
    };
}

/// Each name with its file.
pub const BUILT_IN: [(&str, &str); 8] = built_in!(
    "mobility",
    "host-move",
    "rloc-change",
    "failover",
    "border",
    "lossy",
    "negative",
    "fan-out"
);

impl Scenario {
    /// A built-in name, or else a file.
    pub fn load(name: &Path) -> Result<Self> {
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
        Self::read(&stem, &source)
    }

    pub(super) fn read(name: &str, source: &Source) -> Result<Self> {
        let scenario = Self {
            name: name.to_owned(),
            ..source.deserialize()?
        };
        scenario.check_sites(source)?;
        scenario.check_links(source)?;
        if scenario.moves.is_empty() {
            let error = source.error(usize::MAX..usize::MAX, "the file ends without a [[move]]");
            return Err(error
                .fix("add [[move]], and under it kind = \"host\"")
                .into());
        }
        Ok(scenario)
    }

    fn check_sites(&self, source: &Source) -> Result {
        let (sites, routers) = (&self.sites, self.sites.routers.0);
        if let Some(idle) = sites.idle.as_ref().filter(|n| n.get_ref().0 >= routers) {
            let error = source.error(idle.span(), format!("none of {routers} routers would send"));
            return Err(error.fix("make `idle` less than `routers`").into());
        }
        if let Some(borders) = sites.borders.as_ref().filter(|n| n.get_ref().0 > routers) {
            let error = source.error(borders.span(), format!("there are only {routers} routers"));
            return Err(error.fix("`routers` counts the borders too").into());
        }
        Ok(())
    }

    fn check_links(&self, source: &Source) -> Result {
        const JITTER: &str = "the jitter is more than the delay";
        if let Some(jitter) = &self.links.jitter
            && jitter.get_ref().0 > self.links.delay.0
        {
            return Err(source.error(jitter.span(), JITTER).into());
        }
        let nodes = self.nodes();
        for (place, link) in self.exceptions.iter().enumerate() {
            let refuse = |message: &str| source.error(link.node.span(), message);
            let Some(node) = nodes.iter().find(|node| link.is_for(node)) else {
                let last = router_name(self.sites.routers.0 - 1);
                let fix = format!("name map-server, home1, home2, or one of router1 to {last}");
                return Err(refuse("there is no such node").fix(fix).into());
            };
            if self.exceptions[..place]
                .iter()
                .any(|other| other.is_for(node))
            {
                return Err(refuse("this node already has a [[link]]").into());
            }
            if self.link(node).jitter > self.link(node).delay {
                return Err(refuse(JITTER).into());
            }
        }
        Ok(())
    }
}
