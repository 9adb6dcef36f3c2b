//! The values of a scenario that a sweep can vary.

use clap::ValueEnum;
use serde::de::DeserializeOwned;
use waypost_testbed::{Context, Error, Result, bail};

use super::tables::{Hosts, Rate, Routers, Scenario};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Parameter {
    /// Of each link, as in 5ms
    Delay,
    /// Of all packets on each link, as in 1%
    Loss,
    /// Of control messages, as in 10%
    ControlLoss,
    /// The ITRs that hold the mapping
    Routers,
    /// A crowd's moves a second
    Rate,
    /// A crowd's size
    Hosts,
}

impl Parameter {
    /// With its unit, for an axis or a column.
    pub fn title(self) -> &'static str {
        match self {
            Self::Delay => "Link delay (ms)",
            Self::Loss => "Link loss (%)",
            Self::ControlLoss => "Control loss (%)",
            Self::Routers => "Routers",
            Self::Rate => "Moves a second",
            Self::Hosts => "Hosts",
        }
    }

    /// Writes `text` into the scenario, and returns it as a number in the unit of the title.
    pub fn set(self, scenario: &mut Scenario, text: &str) -> Result<f64> {
        let value = self
            .write(scenario, text)
            .and_then(|value| check(scenario).map(|()| value));
        value.context(format_args!("cannot use the value {text:?}"))
    }

    fn write(self, scenario: &mut Scenario, text: &str) -> Result<f64> {
        let crowds = scenario
            .moves
            .iter_mut()
            .filter(|step| step.kind.is_crowd());
        let mut crowds = crowds.peekable();
        Ok(match self {
            Self::Delay => {
                scenario.links.delay = parse(text)?;
                scenario.links.delay.0.as_micros() as f64 / 1000.0
            }
            Self::Loss => {
                scenario.links.loss = parse(text)?;
                scenario.links.loss.0
            }
            Self::ControlLoss => {
                scenario.faults.control_loss = parse(text)?;
                scenario.faults.control_loss.0
            }
            Self::Routers => {
                scenario.set_routers(parse::<Routers>(text)?);
                scenario.sites.routers.0 as f64
            }
            _ if crowds.peek().is_none() => bail!("the scenario has no crowd; try `churn`"),
            Self::Rate => {
                let rate: Rate = parse(text)?;
                crowds.for_each(|step| step.rate = Some(rate));
                rate.0 as f64
            }
            Self::Hosts => {
                let hosts: Hosts = parse(text)?;
                crowds.for_each(|step| step.hosts = Some(hosts));
                hosts.0 as f64
            }
        })
    }
}

/// As a scenario file would have it.
fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    T::deserialize(toml::Value::from(text)).map_err(|error| Error::new(error.message()))
}

/// The new value has to fit the others.
fn check(scenario: &Scenario) -> Result {
    let mut links = scenario
        .nodes()
        .into_iter()
        .map(|node| scenario.link(&node));
    if links.any(|link| link.jitter > link.delay) {
        bail!("the scenario's jitter is more than that delay");
    }
    match scenario.moves.iter().find_map(|step| step.mistake()) {
        Some(mistake) => bail!("{mistake}"),
        None => Ok(()),
    }
}
