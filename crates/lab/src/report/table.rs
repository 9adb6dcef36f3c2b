//! The results as text for a terminal.

use std::fmt;

use waypost_toml_file::printable;

use super::comparison::{COLUMNS, Comparison, cells};
use super::results::Report;

const TITLE_WIDTH: usize = 31;
const CELL_WIDTH: usize = 6;

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Scenario {}. {}",
            printable(self.name),
            self.conditions()
        )?;
        self.comparisons()
            .try_for_each(|comparison| write!(f, "\n{comparison}"))
    }
}

impl fmt::Display for Comparison<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |title: &str, groups: Vec<String>| {
            let width = COLUMNS.len() * (CELL_WIDTH + 1);
            let groups: String = groups
                .iter()
                .map(|group| format!(" {group:>width$}"))
                .collect();
            writeln!(f, "{title:TITLE_WIDTH$}{groups}")
        };
        line(
            self.title(),
            self.0
                .iter()
                .map(|summarised| summarised.heading())
                .collect(),
        )?;
        line("", vec![group(COLUMNS); self.0.len()])?;
        for (title, rows) in self.rows() {
            line(
                title,
                rows.into_iter().map(|row| group(cells(row))).collect(),
            )?;
        }
        let mut remarks = [self.warnings(), self.verdicts(), self.memory()]
            .into_iter()
            .flatten();
        remarks.try_for_each(|remark| writeln!(f, "{}", printable(&remark)))
    }
}

fn group(cells: [impl fmt::Display; 4]) -> String {
    cells.map(|cell| format!(" {cell:>CELL_WIDTH$}")).concat()
}
