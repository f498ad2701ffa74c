//! A crawler that asks for URLs which nobody else wants.

use std::io;

use foldhash::HashMap;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
    },
    base::show_share,
    cache::ratio,
    model::{Model, section_of},
    policy::Url,
    proxy::KeyParts,
    trace::is_robot,
};

/// It must make this share of the fetches, in one part of the site.
const MIN_SHARE: f64 = 0.1;
const MAX_AGENTS: usize = 100_000;

#[derive(Clone, Copy, Default)]
struct Visits {
    requests: u64,
    /// Those for a URL that is asked for only once or twice in the whole log.
    rare: u64,
}

/// A host and its top directory, or its file at the top.
fn part_of(key: &[u8]) -> [&[u8]; 2] {
    match section_of(key) {
        [host, b"/"] => [host, Url::new(KeyParts::of(key).path).path],
        section => section,
    }
}

fn visits_by_agent(model: &Model) -> io::Result<HashMap<u32, Visits>> {
    let mut agents: HashMap<u32, Visits> = HashMap::default();
    let mut seen = 0;
    model.spool.replay(|requests| {
        for request in requests.iter().filter(|own| own.exchange.agent != 0) {
            seen += 1;
            if agents.len() >= MAX_AGENTS {
                // No more than half of them can have over twice the mean.
                agents.retain(|_, visits| visits.requests > 2 * seen / MAX_AGENTS as u64);
            }
            let is_miss = !request.exchange.cache_status.is_hit();
            let is_rare = || {
                model
                    .spool
                    .objects()
                    .get(request.object as usize)
                    .is_some_and(|object| object.requests <= 2)
            };
            let visits = agents.entry(request.exchange.agent).or_default();
            visits.requests += 1;
            visits.rare += u64::from(is_miss && is_rare());
        }
    })?;
    Ok(agents)
}

/// The part of the site in which an agent misses most, and how often it does there.
fn favourite_part(model: &Model, agent: u32) -> io::Result<Option<([Vec<u8>; 2], u64)>> {
    let mut parts: HashMap<[Vec<u8>; 2], u64> = HashMap::default();
    model.spool.replay(|requests| {
        for request in requests
            .iter()
            .filter(|own| own.exchange.agent == agent && !own.exchange.cache_status.is_hit())
        {
            if parts.len() >= MAX_AGENTS {
                super::sections::keep_larger_half(&mut parts);
            }
            *parts.entry(part_of(request.event.key).map(Vec::from)).or_default() += 1;
        }
    })?;
    Ok(parts.into_iter().max_by(|a, b| a.1.cmp(&b.1).then_with(|| b.0.cmp(&a.0))))
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let model = &inquiry.model;
    let least = (MIN_SHARE * inquiry.origin().fetches as f64) as u64;
    // One that hides its name must be a minority, and hardly ever want what others do.
    let is_crawler = |name: &str, visits: &Visits| match is_robot(name) {
        true => 2 * visits.rare > visits.requests,
        false => {
            10 * visits.rare > 9 * visits.requests
                && 10 * visits.requests < 7 * model.spool.summary().lines
        }
    };
    let agents = visits_by_agent(model)?.into_iter().filter(|(_, visits)| visits.rare > least);
    let named = agents.filter_map(|(agent, visits)| {
        Some((
            visits.rare,
            agent,
            inquiry.reading.agent(agent).filter(|name| is_crawler(name, &visits))?,
        ))
    });
    let Some((_, agent, name)) = named.max() else { return Ok(Vec::new()) };
    let Some((part, fetches)) =
        favourite_part(model, agent)?.filter(|(_, fetches)| *fetches > least)
    else {
        return Ok(Vec::new());
    };
    let path: String = part[1].escape_ascii().take(200).map(char::from).collect();
    Ok(vec![Proposal {
        kind: "crawler",
        subject: name.into(),
        title: format!("Keep {name} out of {path}"),
        evidence: format!(
            "It makes {} of all fetches, there, and for URLs that hardly anyone else asks for.",
            show_share(ratio(fetches as f64, inquiry.origin().fetches as f64))
        ),
        condition:
            "You must be able to do without its visits there, such as for a search engine's index."
                .into(),
        how: format!(
            "Put `Disallow: {path}` in robots.txt. If it does not obey, deny it by its user agent."
        ),
        effect: Effect::of(move |model, _, _| {
            model.overrides.crawler = Some(agent);
            let spool = model.spool;
            let entries = model.entries_mut();
            spool.for_each_key(|object, key| entries[object].is_disallowed = part_of(key) == part)
        }),
        ..Proposal::default()
    }])
}
