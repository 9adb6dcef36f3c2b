//! Medians with their spread, as the rows of a Markdown table.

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

    pub fn median(&self) -> String {
        rounded(self.quantile(0.5), self.quantile(0.5))
    }

    fn with_spread(&self) -> String {
        let [low, high] = [0.0, 1.0].map(|end| rounded(self.quantile(end), self.quantile(0.5)));
        match self.0.len() {
            1 => self.median(),
            _ => format!("{} ({low}–{high})", self.median()),
        }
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

/// The figure that is good enough, and the one hoped for.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64, f64),
    AtMost(f64, f64),
}

/// One line of the table.
pub struct Line<'a> {
    what: &'a str,
    ours: (&'a Samples, &'a str),
    /// Its name, and its figures in the same unit. With a baseline, the target is for the ratio.
    baseline: Option<(&'a str, &'a Samples)>,
    target: Option<Target>,
    beside: String,
}

pub const HEADING: &str = "\
| Row | What | Waypost | Baseline | Ratio | Target | Beside it |
|---|---|---|---|---|---|---|";

impl<'a> Line<'a> {
    pub fn new(
        what: &'a str,
        ours: &'a Samples,
        unit: &'a str,
        target: impl Into<Option<Target>>,
    ) -> Self {
        Self {
            what,
            ours: (ours, unit),
            baseline: None,
            target: target.into(),
            beside: String::new(),
        }
    }

    pub fn against(self, name: &'a str, theirs: &'a Samples) -> Self {
        Self {
            baseline: Some((name, theirs)),
            ..self
        }
    }

    /// A second figure, with no target.
    pub fn beside(self, beside: String) -> Self {
        Self { beside, ..self }
    }

    pub fn print(self, row: &str) {
        let Self {
            what,
            ours: (ours, unit),
            beside,
            ..
        } = self;
        let (figure, baseline, ratio, judged) = match self.baseline {
            Some((name, theirs)) => {
                let ratio = ours.over(theirs);
                (
                    ours.median(),
                    format!("{name}, {}", theirs.median()),
                    ratio.with_spread(),
                    ratio,
                )
            }
            None => (
                ours.with_spread(),
                String::new(),
                String::new(),
                ours.clone(),
            ),
        };
        let verdict = self
            .target
            .map(|target| target.verdict(judged.quantile(0.5)));
        let verdict = verdict.unwrap_or_default();
        println!(
            "| `{row}` | {what} | {figure} {unit} | {baseline} | {ratio} | {verdict} | {beside} |"
        );
    }
}

impl Target {
    fn verdict(self, figure: f64) -> String {
        let (sign, reach, aim, direction) = match self {
            Self::AtLeast(reach, aim) => ('≥', reach, aim, 1.0),
            Self::AtMost(reach, aim) => ('≤', reach, aim, -1.0),
        };
        let meets = |bound: f64| direction * figure >= direction * bound;
        match (meets(reach), aim != reach && meets(aim)) {
            (false, _) => format!("{sign} {reach}: **missed**"),
            (true, false) => format!("{sign} {reach}: met"),
            (true, true) => format!("{sign} {reach}: met, and the aim of {aim}"),
        }
    }
}

/// To three digits or so.
fn rounded(figure: f64, like: f64) -> String {
    let decimals = usize::from(like < 100.0) + usize::from(like < 10.0);
    format!("{figure:.decimals$}")
}
