//! Errors and redirects that are asked for again and again, and are not cached.

use std::io;

use foldhash::HashMap;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        terms::{self, Term},
    },
    base::{show_count, show_seconds},
    model::Lifetime,
    proxy::Edit,
    trace::{ProxyKind, Role},
};

/// The statuses that say something lasting about a URL.
const LASTING: [u16; 4] = [404, 410, 301, 308];
const LIFETIME_S: u32 = 60;

/// An error's key ends in its status.
fn status_of(key: &[u8]) -> Option<u16> {
    str::from_utf8(key.rsplit(|&byte| byte == b'#').next()?).ok()?.parse().ok()
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let model = &inquiry.model;
    let is_all_unknown = model.spool.summary().logged.requests == 0;
    let mut uncached: HashMap<u16, (Vec<usize>, u64)> = HashMap::default();
    model.spool.for_each_key(|number, key| {
        let object = &model.spool.objects()[number];
        let is_uncached =
            is_all_unknown || model.catalog.entry(number as u32).lifetime == Lifetime::NeverKept;
        if object.role == Role::Error
            && object.requests > 1
            && is_uncached
            && let Some(status) = status_of(key)
        {
            let (objects, repeats) = uncached.entry(status).or_default();
            objects.push(number);
            *repeats += u64::from(object.requests - 1);
        }
    })?;
    let mut statuses = Vec::new();
    let mut repeated = Vec::new();
    let mut evidence = Vec::new();
    for status in LASTING {
        let Some((objects, repeats)) =
            uncached.remove(&status).filter(|(_, repeats)| *repeats >= inquiry.min_fetches())
        else {
            continue;
        };
        statuses.push(status);
        repeated.extend(objects);
        evidence.push(format!(
            "{} fetches got a {status} that the URL had got before.",
            show_count(repeats)
        ));
    }
    if statuses.is_empty() {
        return Ok(Vec::new());
    }
    let seconds = LIFETIME_S;
    let names: Vec<_> = statuses.iter().map(u16::to_string).collect();
    let mut how = format!("Have the origin send `Cache-Control: max-age={seconds}` with them.");
    if inquiry.proxy() == ProxyKind::Cdn {
        how += &format!(" Or set {}.", terms::at(inquiry.reading.cdn, Term::Errors));
    }
    Ok(vec![Proposal {
        kind: "cache_errors",
        subject: names.join(","),
        title: format!(
            "Cache the replies with status {} for {}",
            names.join(" and "),
            show_seconds(seconds)
        ),
        evidence: evidence.join(" "),
        condition: format!(
            "Every user must get the same, and a new file there may take {} to appear.",
            show_seconds(seconds)
        ),
        how,
        edit: Some(Edit::CacheErrors { statuses, seconds }),
        effect: Effect::on_model(move |model| {
            let entries = model.entries_mut();
            for &object in &repeated {
                entries[object].lifetime = Lifetime::Ms(1000 * seconds);
                entries[object].is_forced = true;
            }
        }),
        ..Proposal::default()
    }])
}
