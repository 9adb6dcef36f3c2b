//! What all the SVG plots have in common.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use waypost_testbed::Result;

use crate::scenario::Mode;

const SIZE: (u32, u32) = (640, 380);
pub const FONT: &str = "sans-serif";
pub const GRID: RGBColor = RGBColor(228, 231, 236);

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// `content` gets the area for the plot, and the strip above it for the legend.
pub fn draw(title: &str, content: impl FnOnce(&Canvas, &Canvas) -> Result) -> Result<String> {
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        canvas.fill(&WHITE)?;
        canvas.draw_text(title, &text(20, HPos::Center), (SIZE.0 as i32 / 2, 18))?;
        let (legend, plot) = canvas.split_vertically(58);
        content(&plot, &legend)?;
        canvas.present()?;
    }
    Ok(svg)
}

pub fn frame<'a, 'b, 'c>(area: &'a Canvas<'c>, left: u32) -> ChartBuilder<'a, 'b, SVGBackend<'c>> {
    let mut builder = ChartBuilder::on(area);
    builder
        .margin(8)
        .margin_right(24)
        .x_label_area_size(44)
        .y_label_area_size(left);
    builder
}

pub fn key(area: &Canvas, entries: Vec<(String, RGBColor)>) -> Result {
    let width = |name: &String| 36 + 7 * name.len() as i32;
    let mut x = (SIZE.0 as i32 - entries.iter().map(|(name, _)| width(name)).sum::<i32>()) / 2 + 12;
    for (name, colour) in &entries {
        area.draw(&Rectangle::new([(x, 40), (x + 12, 52)], colour.filled()))?;
        area.draw_text(name, &text(15, HPos::Left), (x + 17, 47))?;
        x += width(name);
    }
    Ok(())
}

pub fn text(size: u32, side: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, size).into_font()).pos(Pos::new(side, VPos::Center))
}

/// From Okabe and Ito's palette, which colour-blind readers tell apart.
pub fn colour(mode: Mode) -> RGBColor {
    match mode {
        Mode::Pubsub => RGBColor(0, 114, 178),
        Mode::Smr => RGBColor(213, 94, 0),
        Mode::Shipped => RGBColor(0, 158, 115),
        Mode::Ttl => RGBColor(90, 90, 90),
    }
}

pub fn number(value: f64) -> String {
    ((value * 100.0).round() / 100.0).to_string()
}
