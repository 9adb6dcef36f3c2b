//! The report as one page that needs no other file and runs no script.

use waypost_testbed::Result;

use super::comparison::{COLUMNS, Comparison, cells};
use super::results::Report;

const STYLE: &str = include_str!("report.css");
const LEGEND: &str = include_str!("legend.html");

pub fn page(report: &Report, sections: &[(Comparison, Vec<String>)]) -> Result<String> {
    let [name, description, conditions, machine, scenario] = [
        report.name,
        &report.scenario.description,
        &report.conditions(),
        &report.machine.to_string(),
        &toml::to_string(report.scenario)?,
    ]
    .map(escape);
    let sections: String = sections.iter().map(section).collect();
    Ok(format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>Waypost lab: {name}</title>\n<style>\n{STYLE}</style>\n\
         <h1>Waypost lab: {name}</h1>\n<p>{description}</p>\n<p>{conditions}</p>\n\
         <p class=\"quiet\">{machine}</p>\n{sections}{LEGEND}\
         <h2>Scenario</h2>\n<pre>{scenario}</pre>\n</html>\n"
    ))
}

fn section((comparison, plots): &(Comparison, Vec<String>)) -> String {
    let mut html = format!("<h2>{}</h2>\n", comparison.title());
    for (class, remarks) in [
        ("warning", comparison.warnings()),
        ("verdict", comparison.verdicts()),
        ("quiet", comparison.memory()),
    ] {
        for remark in remarks {
            html += &format!("<p class=\"{class}\">{}</p>\n", escape(&remark));
        }
    }
    html += &format!("<div class=\"plots\">\n{}</div>\n", plots.concat());
    html += "<div class=\"wide\"><table>\n<thead><tr><td></td>";
    for summarised in comparison.0 {
        html += &format!(
            "<th colspan=\"{}\">{}</th>",
            COLUMNS.len(),
            summarised.heading()
        );
    }
    let columns = COLUMNS.map(|name| format!("<th>{name}</th>")).concat();
    html += &format!(
        "</tr>\n<tr><td></td>{}</tr></thead>\n",
        columns.repeat(comparison.0.len())
    );
    for (title, rows) in comparison.rows() {
        let cells = rows.into_iter().flat_map(cells);
        let cells: String = cells.map(|cell| format!("<td>{cell}</td>")).collect();
        html += &format!("<tr><th>{title}</th>{cells}</tr>\n");
    }
    html + "</table></div>\n"
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
