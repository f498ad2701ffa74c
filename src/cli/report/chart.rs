//! A ratio against the logarithm of the capacity, in SVG.

use super::{Run, escape, is_yardstick};
use crate::{
    cache::Counters,
    cli::units::{show_bytes, show_ratio},
};

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5c00"];
const DASHES: [&str; 3] = ["none", "7 4", "2 3"];
const LEFT: f64 = 44.0;
const RIGHT: f64 = 390.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 260.0;

/// One policy's runs, smallest first.
pub struct Line<'a> {
    name: String,
    colour: &'static str,
    dash: &'static str,
    runs: Vec<&'a Run>,
}

pub fn lines(runs: &[Run]) -> Vec<Line<'_>> {
    let (mut lines, mut counts) = (Vec::<Line>::new(), [0; 2]);
    for run in runs {
        let name = escape(&run.config.policy.to_string());
        if let Some(line) = lines.iter_mut().find(|line| line.name == name) {
            line.runs.push(run);
            continue;
        }
        let count = &mut counts[usize::from(is_yardstick(run))];
        let (colour, dash) = match is_yardstick(run) {
            true => ("#888", DASHES[(*count + 1) % DASHES.len()]),
            false => {
                (COLOURS[*count % COLOURS.len()], DASHES[*count / COLOURS.len() % DASHES.len()])
            }
        };
        *count += 1;
        lines.push(Line { name, colour, dash, runs: vec![run] });
    }
    lines.iter_mut().for_each(|line| line.runs.sort_by_key(|run| run.config.capacity_bytes));
    lines
}

impl Line<'_> {
    fn stroke(&self) -> String {
        format!(
            r#"fill="none" stroke="{}" stroke-width="2" stroke-dasharray="{}""#,
            self.colour, self.dash
        )
    }
}

pub fn legend(lines: &[Line]) -> String {
    let item = |line: &Line| {
        format!(
            r#"<li><svg width="26" height="8"><path d="M0 4H26" {}/></svg> {}</li>"#,
            line.stroke(),
            line.name
        )
    };
    lines.iter().map(item).collect()
}

pub fn svg(title: &str, lines: &[Line], measure: fn(&Counters) -> f64) -> String {
    let runs = || lines.iter().flat_map(|line| &line.runs);
    let log_size = |run: &Run| (run.config.capacity_bytes as f64).ln();
    let range = |value: &dyn Fn(&Run) -> f64| {
        runs().fold((f64::MAX, f64::MIN), |(least, most), run| {
            (least.min(value(run)), most.max(value(run)))
        })
    };
    let ((smallest, largest), (lowest, highest)) =
        (range(&log_size), range(&|run| measure(&run.outcome.counters)));
    let step = if highest - lowest > 0.3 { 10 } else { 5 };
    let floor = ((lowest * 100.0) as u32).min(99) / step * step;
    let ceiling = ((highest * 100.0).ceil() as u32).next_multiple_of(step).max(floor + step);
    let y = |percent: f64| {
        BOTTOM - (BOTTOM - TOP) * (percent - f64::from(floor)) / f64::from(ceiling - floor)
    };
    let x = |run: &Run| {
        let share = if largest > smallest {
            (log_size(run) - smallest) / (largest - smallest)
        } else {
            0.5
        };
        LEFT + (RIGHT - LEFT) * share
    };

    let mut parts = Vec::new();
    for percent in (floor..=ceiling).step_by(step as usize) {
        let y = y(percent.into());
        parts.push(format!(r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/><text x="38" y="{:.1}" text-anchor="end">{percent}%</text>"#, y + 4.0));
    }
    let mut free_from = 0.0;
    for run in lines.iter().take(1).flat_map(|line| &line.runs) {
        if x(run) >= free_from {
            free_from = x(run) + 72.0;
            let size = show_bytes(run.config.capacity_bytes);
            parts.push(format!(
                r#"<text x="{:.1}" y="280" text-anchor="middle">{size}</text>"#,
                x(run)
            ));
        }
    }
    for line in lines {
        let mut points = String::new();
        for run in &line.runs {
            let value = measure(&run.outcome.counters);
            let (x, y, size) = (x(run), y(100.0 * value), show_bytes(run.config.capacity_bytes));
            points += &format!("{x:.1},{y:.1} ");
            let tip = format!("<title>{} at {size}: {}</title>", line.name, show_ratio(value));
            parts.push(format!(
                r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{}">{tip}</circle>"#,
                line.colour
            ));
        }
        parts.push(format!(r#"<polyline points="{points}" {}/>"#, line.stroke()));
    }
    format!(
        r#"<figure><figcaption>{title}</figcaption><svg viewBox="0 0 424 290" role="img" aria-label="{title} against capacity">{}</svg></figure>"#,
        parts.join("\n")
    )
}
