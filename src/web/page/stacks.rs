//! Rates over time, as stacked columns in SVG. A time with no traffic has no column.

use maud::{Markup, html};

use super::{
    chart::{BOTTOM, COLOURS, LEFT, RIGHT, TOP, show_ago},
    rate,
};

#[derive(Clone, Copy)]
pub struct Slots {
    pub length_s: u64,
    /// The part of the last slot that has passed.
    pub last_s: u64,
}

pub struct Layer {
    pub name: String,
    /// One for each slot, the oldest first.
    pub counts: Vec<u64>,
}

/// The least of 1, 2, 5, 10 and so on that is at least `value`.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.max(0.01).log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|&top| top >= value)
        .unwrap_or(10.0 * power)
}

pub fn stacks(title: &str, slots: Slots, layers: &[Layer]) -> Markup {
    let count = layers.first().map_or(0, |layer| layer.counts.len());
    let seconds =
        |slot: usize| if slot + 1 == count { slots.last_s } else { slots.length_s } as f64;
    let rate_of = |layers: &[Layer], slot: usize| {
        layers.iter().map(|layer| layer.counts[slot] as f64).sum::<f64>() / seconds(slot)
    };
    let step = round_up((0..count).map(|slot| rate_of(layers, slot)).fold(0.0, f64::max) / 4.0);
    let y = |rate: f64| BOTTOM - (BOTTOM - TOP) * rate / (4.0 * step);
    let width = (RIGHT - LEFT) / count.max(1) as f64;
    let number = |value: f64| format!("{value:.1}");
    html! {
        figure {
            figcaption { (title) }
            svg viewBox="0 0 424 250" role="img" aria-label=(title) {
                @for quarter in 0..=4 {
                    @let level = f64::from(quarter) * step;
                    path.grid d=(format!("M{LEFT} {:.1}H{RIGHT}", y(level))) {}
                    text x="38" y=(number(y(level) + 4.0)) text-anchor="end" { (rate(level).trim_end_matches(".0")) }
                    text x=(number(RIGHT - (RIGHT - LEFT) * f64::from(quarter) / 4.0)) y="240" text-anchor="middle" {
                        (show_ago(quarter as u64 * count as u64 * slots.length_s / 4))
                    }
                }
                @for ((at, layer), colour) in layers.iter().enumerate().zip(COLOURS) {
                    g fill=(colour) {
                        @for slot in (0..count).filter(|&slot| layer.counts[slot] > 0) {
                            @let (below, top) = (rate_of(&layers[..at], slot), rate_of(&layers[..=at], slot));
                            rect x=(number(LEFT + width * slot as f64)) y=(number(y(top))) width=(number(width - 0.8)) height=(number(y(below) - y(top))) {
                                title { (layer.name) ", " (show_ago((count - 1 - slot) as u64 * slots.length_s)) ": " (rate(top - below)) " a second" }
                            }
                        }
                    }
                }
            }
            ul.legend {
                @for (layer, colour) in layers.iter().zip(COLOURS) {
                    li { span style={ "color: " (colour) } { "■ " } (layer.name) }
                }
            }
        }
    }
}
