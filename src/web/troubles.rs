//! What is wrong with a cache, in words.

use super::page::sentence;
use crate::{
    base::show_span,
    tenants::{Alarm, Handle, Presence, Status},
};

/// A sentence for each, the gravest first.
pub fn of(
    handle: &Handle,
    status: &Status,
    presence: Option<&Presence>,
    now_ms: u64,
) -> Vec<String> {
    let mut troubles = Vec::new();
    if let Some(silent) = presence.filter(|presence| presence.is_silent(now_ms)) {
        let when = match silent.heard_ms {
            0 => "before a restart".into(),
            heard_ms => format!("{} ago", show_span(now_ms.saturating_sub(heard_ms) / 1000)),
        };
        let mode = silent.adapter.mode();
        troubles.push(format!("Its adapter is silent. It was {mode} when last heard, {when}."));
    }
    let setting = presence.map_or("", |presence| &presence.troubles.setting_problem);
    for name in handle.alarms() {
        troubles.push(match Alarm::named(&name) {
            Some(Alarm::Setting) if !setting.is_empty() => {
                sentence(&format!("{}: {setting}", Alarm::Setting.warning()))
            }
            Some(alarm) => sentence(alarm.warning()),
            None => format!("Its adapter has raised the alarm {name}."),
        });
    }
    if status.is_at_quota {
        troubles.push("It is at its memory quota, so it may not fill its capacity.".into());
    }
    if let pending @ 1.. = status.stored.orders.pending().len() {
        troubles.push(format!("Evictions that await confirmation: {pending}."));
    }
    troubles
}
