//! Printing medians with their spread.

use std::fmt;

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn quantile(&self, quantile: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let index = (sorted.len().saturating_sub(1) as f64 * quantile).round() as usize;
        sorted.get(index).copied().unwrap_or(f64::NAN)
    }

    /// Round by round, since neighbouring turns share the most noise.
    pub fn over(&self, baseline: &Self) -> Self {
        Self(
            self.0
                .iter()
                .zip(&baseline.0)
                .map(|(ours, theirs)| ours / theirs)
                .collect(),
        )
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [low, median, high] = [0.0, 0.5, 1.0].map(|quantile| self.quantile(quantile));
        let decimals = [100.0, 10.0]
            .iter()
            .filter(|&&limit| median < limit)
            .count();
        formatter.pad(&format!(
            "{median:.decimals$} ({low:.decimals$} to {high:.decimals$})"
        ))
    }
}

/// The figure that is good enough, and the one hoped for.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64, f64),
    AtMost(f64, f64),
}

pub fn figures(label: &str, figures: &[(&Samples, &str)]) {
    let cells = figures
        .iter()
        .map(|(samples, unit)| format!("{:<38}", format!("{samples} {unit}")));
    println!("  {label:<26}{}", cells.collect::<String>().trim_end());
}

pub fn verdict(label: &str, samples: &Samples, unit: &str, target: Target) {
    let median = samples.quantile(0.5);
    let (bound, reach, aim, sign) = match target {
        Target::AtLeast(reach, aim) => ("at least", reach, aim, 1.0),
        Target::AtMost(reach, aim) => ("at most", reach, aim, -1.0),
    };
    let meets = |figure: f64| sign * median >= sign * figure;
    let outcome = if meets(reach) { "met" } else { "MISSED" };
    let aim = match (aim == reach, meets(aim)) {
        (true, _) => String::new(),
        (false, true) => format!("; aim {aim}: met"),
        (false, false) => format!("; aim {aim}: not met"),
    };
    let figure = format!("{samples} {unit}");
    println!("  {label:<26}{figure:<38}target {bound} {reach}: {outcome}{aim}");
}
