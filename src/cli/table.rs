//! Aligned columns.

use std::fmt::Display;
use std::io::{self, Write};

use waypost_toml_file::printable;

/// Widths are settled on this many lines at a time, so that a huge table needs little memory.
const LINES_AT_ONCE: usize = 10_000;

/// Something that fills one or more lines of a table.
pub trait Row {
    const HEADINGS: &[&str];

    /// A line may have fewer cells than there are headings.
    fn lines(&self) -> Vec<Vec<String>>;
}

pub struct Table<'a, W> {
    out: &'a mut W,
    widths: Vec<usize>,
    waiting: Vec<Vec<String>>,
}

impl<'a, W: Write> Table<'a, W> {
    pub fn new(out: &'a mut W, headings: &[&str]) -> Self {
        let headings = headings
            .iter()
            .map(|heading| (*heading).to_owned())
            .collect();
        let mut table = Self {
            out,
            widths: Vec::new(),
            waiting: Vec::new(),
        };
        table.hold(headings);
        table
    }

    pub fn add(&mut self, lines: Vec<Vec<String>>) -> io::Result<()> {
        lines.into_iter().for_each(|line| self.hold(line));
        if self.waiting.len() >= LINES_AT_ONCE {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        for cells in self.waiting.drain(..) {
            let padded = cells
                .iter()
                .zip(&self.widths)
                .map(|(cell, width)| format!("{cell:width$}  "));
            writeln!(self.out, "{}", padded.collect::<String>().trim_end())?;
        }
        Ok(())
    }

    fn hold(&mut self, cells: Vec<String>) {
        if cells.is_empty() {
            return;
        }
        let cells: Vec<_> = cells.iter().map(|cell| printable(cell)).collect();
        self.widths.resize(self.widths.len().max(cells.len()), 0);
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            *width = cell.chars().count().max(*width);
        }
        self.waiting.push(cells);
    }
}

/// A line's cells, from anything that can be displayed.
macro_rules! cells {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(super) use cells;

/// The cells of `first` once, beside a line for each of `details`.
pub fn beside(
    first: Vec<String>,
    details: impl IntoIterator<Item = Vec<String>>,
) -> Vec<Vec<String>> {
    let blank = vec![String::new(); first.len()];
    let mut details = details.into_iter();
    let top = [first, details.next().unwrap_or_default()].concat();
    std::iter::once(top)
        .chain(details.map(|detail| [blank.clone(), detail].concat()))
        .collect()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    or_dash((!items.is_empty()).then(|| items.join(",")))
}

/// A span of time as routers print it: `01:02:03`, or `2d03h` from a day on.
pub fn clock(seconds: u64) -> String {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match days {
        0 => format!("{hours:02}:{:02}:{:02}", minutes % 60, seconds % 60),
        _ => format!("{days}d{:02}h", hours % 24),
    }
}

/// A record's TTL as the configuration writes it.
pub fn ttl(minutes: u32) -> String {
    match minutes {
        1.. if minutes.is_multiple_of(60) => format!("{}h", minutes / 60),
        _ => format!("{minutes}m"),
    }
}

pub fn milliseconds(microseconds: u64) -> String {
    format!("{}.{:03} ms", microseconds / 1000, microseconds % 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_escapes_stay_text() {
        let mut out = Vec::new();
        let mut table = Table::new(&mut out, &["SITE", "LOCATOR"]);
        table
            .add(beside(cells!["münchen"], [cells!["a"], cells!["b\x1b"]]))
            .unwrap();
        table.flush().unwrap();
        assert_eq!(
            String::from_utf8(out).unwrap(),
            "SITE     LOCATOR\nmünchen  a\n         b\\u{1b}\n"
        );
    }

    #[test]
    fn times_read_as_on_other_routers() {
        assert_eq!(
            [clock(3723), clock(86_399), clock(183_600)],
            ["01:02:03", "23:59:59", "2d03h"]
        );
    }
}
