//! HR and BHR against a capacity or the time, in SVG.

use maud::{Markup, html};

use crate::base::{show_bytes, show_ratio};

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
pub(super) const COLOURS: [&str; 7] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5c00"];
const DASHES: [&str; 3] = ["none", "7 4", "2 3"];
pub(super) const LEFT: f64 = 44.0;
pub(super) const RIGHT: f64 = 390.0;
pub(super) const TOP: f64 = 10.0;
pub(super) const BOTTOM: f64 = 220.0;
const LABEL_WIDTH: f64 = 72.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Axis {
    /// Bytes, on a logarithmic scale.
    Capacity { present_bytes: Option<u64> },
    /// Seconds ago. A line has a gap where its points are more than a step apart.
    Past { step_s: u64, span_s: u64 },
}

#[derive(Clone, Copy)]
pub struct Point {
    pub at: u64,
    /// HR and BHR.
    pub ratios: [f64; 2],
}

pub struct Line {
    pub name: String,
    /// Drawn in grey.
    pub is_reference: bool,
    /// In order along the axis.
    pub points: Vec<Point>,
}

pub(super) fn show_ago(seconds: u64) -> String {
    match seconds {
        0 => "now".into(),
        1..=3600 => format!("{} min ago", seconds / 60),
        _ => format!("{} h ago", seconds as f64 / 3600.0),
    }
}

impl Axis {
    fn place(self, at: u64) -> f64 {
        match self {
            Self::Capacity { .. } => (at.max(1) as f64).ln(),
            Self::Past { .. } => -(at as f64),
        }
    }

    fn label(self, at: u64) -> String {
        match self {
            Self::Capacity { .. } => show_bytes(at),
            Self::Past { .. } => show_ago(at),
        }
    }

    fn joins(self, a: &Point, b: &Point) -> bool {
        match self {
            Self::Capacity { .. } => true,
            Self::Past { step_s, .. } => a.at.abs_diff(b.at) <= step_s,
        }
    }
}

/// Each line's colour and dashes.
fn styles(lines: &[Line]) -> Vec<(&'static str, &'static str)> {
    let mut counts = [0; 2];
    let style = |line: &Line| {
        let at = counts[usize::from(line.is_reference)];
        counts[usize::from(line.is_reference)] += 1;
        match line.is_reference {
            true => ("#888", DASHES[(at + 1) % DASHES.len()]),
            false => (COLOURS[at % COLOURS.len()], DASHES[at / COLOURS.len() % DASHES.len()]),
        }
    };
    lines.iter().map(style).collect()
}

/// A chart of HR beside one of BHR, under a legend if there are several lines.
pub fn charts(axis: Axis, lines: &[Line]) -> Markup {
    html! {
        ul.legend {
            @if lines.len() > 1 {
                @for (line, (colour, dashes)) in lines.iter().zip(styles(lines)) {
                    li {
                        svg width="26" height="8" {
                            path d="M0 4H26" stroke=(colour) stroke-width="2" stroke-dasharray=(dashes) {}
                        }
                        " " (line.name)
                    }
                }
            }
        }
        div.charts { (chart("Hit ratio", axis, lines, 0)) (chart("Byte hit ratio", axis, lines, 1)) }
    }
}

fn chart(title: &str, axis: Axis, lines: &[Line], which: usize) -> Markup {
    let points = || lines.iter().flat_map(|line| &line.points);
    let mut ticks: Vec<u64> = points().map(|point| point.at).collect();
    ticks.sort_unstable();
    if let Axis::Past { span_s, .. } = axis {
        ticks = (0..=4).rev().map(|quarters| quarters * span_s / 4).collect();
    }
    let [first, last] =
        [ticks.first(), ticks.last()].map(|at| at.map_or(0.0, |&at| axis.place(at)));
    let x = |at| {
        LEFT + (RIGHT - LEFT)
            * if last > first { (axis.place(at) - first) / (last - first) } else { 0.5 }
    };
    let percents = || points().map(|point| 100.0 * point.ratios[which]);
    let (lowest, highest) = (percents().fold(99.0, f64::min), percents().fold(0.0, f64::max));
    let step = if highest - lowest > 30.0 { 10 } else { 5 };
    let floor = lowest as u32 / step * step;
    let ceiling = (highest.ceil() as u32).next_multiple_of(step).max(floor + step);
    let y = |percent: f64| {
        BOTTOM - (BOTTOM - TOP) * (percent - f64::from(floor)) / f64::from(ceiling - floor)
    };

    let mut free_from = 0.0;
    ticks.retain(|&at| {
        let has_room = x(at) >= free_from;
        free_from = if has_room { x(at) + LABEL_WIDTH } else { free_from };
        has_room
    });
    let place =
        |point: &Point| [x(point.at), y(100.0 * point.ratios[which])].map(|at| format!("{at:.1}"));
    html! {
        figure {
            figcaption { (title) }
            svg viewBox="0 0 424 250" role="img" aria-label=(title) {
                @for percent in (floor..=ceiling).step_by(step as usize) {
                    @let y = y(percent.into());
                    path.grid d=(format!("M{LEFT} {y:.1}H{RIGHT}")) {}
                    text x="38" y=(format!("{:.1}", y + 4.0)) text-anchor="end" { (percent) "%" }
                }
                @if let Axis::Capacity { present_bytes: Some(bytes) } = axis {
                    path.present d=(format!("M{:.1} {TOP}V{BOTTOM}", x(bytes))) {}
                    text x=(format!("{:.1}", x(bytes) + 5.0)) y=(BOTTOM - 6.0) { "its size now" }
                }
                @for &at in &ticks {
                    text x=(format!("{:.1}", x(at))) y="240" text-anchor="middle" { (axis.label(at)) }
                }
                @for (line, (colour, dashes)) in lines.iter().zip(styles(lines)) {
                    @for point in &line.points {
                        @let [x, y] = place(point);
                        circle cx=(x) cy=(y) r=(radius(line)) fill=(colour) {
                            title { (line.name) ", " (axis.label(point.at)) ": " (show_ratio(point.ratios[which])) }
                        }
                    }
                    @for run in line.points.chunk_by(|a, b| axis.joins(a, b)) {
                        @let points: Vec<_> = run.iter().map(|point| place(point).join(",")).collect();
                        polyline points=(points.join(" ")) fill="none" stroke=(colour) stroke-width="2" stroke-dasharray=(dashes) {}
                    }
                }
            }
        }
    }
}

fn radius(line: &Line) -> u8 {
    match line.points.len() {
        1 => 5,
        2..=12 => 3,
        _ => 2,
    }
}
