//! A run's results, as `results.json` has them.

use serde::Serialize;

use super::comparison::{Comparison, SeriesSummary};
use super::machine::Machine;
use super::summary::summarise;
use crate::measure::Series;
use crate::scenario::Scenario;

/// Of `results.json`.
const FORMAT_VERSION: u32 = 1;
#[derive(Serialize)]
pub struct Report<'a> {
    version: u32,
    pub name: &'a str,
    pub scenario: &'a Scenario,
    pub machine: Machine,
    pub series: Vec<SeriesSummary>,
}

impl<'a> Report<'a> {
    pub fn new(scenario: &'a Scenario, series: Vec<Series>) -> Self {
        let sum = |series: Series| SeriesSummary {
            converged: series.converged(),
            summary: summarise(&series),
            series,
        };
        Self {
            version: FORMAT_VERSION,
            name: &scenario.name,
            scenario,
            machine: Machine::describe(),
            series: series.into_iter().map(sum).collect(),
        }
    }

    pub fn all_converged(&self) -> bool {
        self.series.iter().all(SeriesSummary::all_converged)
    }

    pub fn comparisons(&self) -> impl Iterator<Item = Comparison<'_>> {
        self.series
            .chunk_by(|a, b| a.series.step == b.series.step)
            .map(Comparison)
    }

    /// The conditions in a line.
    pub fn conditions(&self) -> String {
        let (sites, interval) = (&self.scenario.sites, self.scenario.traffic.interval.0);
        let (senders, idle) = (sites.senders(), sites.routers.0 - sites.senders());
        let network = self.scenario.describe_network();
        match self.scenario.moves.iter().all(|step| step.kind.is_crowd()) {
            true => format!(
                "ITRs: {} subscribed to every host. {network}",
                sites.routers.0
            ),
            false => format!(
                "ITRs: {senders} sending a packet every {interval:?}, {idle} idle. {network}"
            ),
        }
    }
}
