//! Ranges of large files, for which the proxy fetches all of the file, or stores nothing.

use std::io;

use foldhash::{HashMap, HashSet};

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        scope::is_plain,
    },
    base::{show_bytes, show_count},
    cache::{Cause, MAX_SIZE_BYTES},
    model::{Load, Model, section_of},
    policy::Url,
    proxy::{Edit, Ranges},
    trace::{Body, CacheStatus, ProxyKind, Role},
};

/// nginx's own advice. A miss then costs about what a player asks for at once.
const SLICE_BYTES: u64 = 1 << 20;
const MAX_PLACES: usize = 3;
const MAX_DOWNLOADS: usize = 1_000_000;

/// The ranges that one host or directory was asked for.
#[derive(Default)]
struct Ranged {
    example: Vec<u8>,
    objects: HashSet<u32>,
    requests: u64,
    missed: Load,
    has_unplaced: bool,
}

#[derive(Default)]
struct Survey {
    by_section: HashMap<[Vec<u8>; 2], Ranged>,
    /// The bytes that each client has taken of each object whose size is not logged.
    downloads: HashMap<(u32, u32), u64>,
}

impl Survey {
    fn of(model: &Model) -> io::Result<Self> {
        let mut survey = Self::default();
        model.spool.replay(|requests| {
            for request in requests.iter().filter(|own| own.exchange.is_range()) {
                let exchange = request.exchange;
                if survey.downloads.len() + survey.by_section.len() >= MAX_DOWNLOADS {
                    return;
                }
                if exchange.role == Role::Unsized {
                    let bytes =
                        survey.downloads.entry((request.object, exchange.client)).or_default();
                    *bytes = bytes.saturating_add(exchange.sent_bytes);
                }
                let ranged = survey
                    .by_section
                    .entry(section_of(request.event.key).map(Vec::from))
                    .or_default();
                if ranged.objects.insert(request.object) {
                    ranged.example = request.event.key.into();
                }
                ranged.requests += 1;
                ranged.has_unplaced |= exchange.body != Body::Range;
                if exchange.cache_status != CacheStatus::Unknown {
                    ranged.missed +=
                        Load::as_logged(exchange.cache_status, model.treat(request).fetch_bytes);
                }
            }
        })?;
        Ok(survey)
    }

    /// An object is taken to be as large as its largest download. One that stands out has been made twice.
    fn whole_bytes(&self) -> HashMap<u32, u64> {
        let mut by_object: HashMap<u32, Vec<u64>> = HashMap::default();
        for (&(object, _), &bytes) in &self.downloads {
            by_object.entry(object).or_default().push(bytes);
        }
        let size = |(object, mut downloads): (u32, Vec<u64>)| {
            downloads.sort_unstable();
            let median = downloads[downloads.len() / 2];
            let plausible = downloads.into_iter().filter(|&bytes| bytes / 2 < median).max();
            (object, plausible.unwrap_or(median).clamp(1, MAX_SIZE_BYTES))
        };
        by_object.into_iter().map(size).collect()
    }

    /// The sections with ranges that keep missing, the heaviest first.
    fn heaviest(&self, inquiry: &Inquiry) -> Vec<(&[Vec<u8>; 2], &Ranged)> {
        let is_heavy = |ranged: &Ranged| {
            inquiry.matters(ranged.missed) && ranged.requests >= 2 * ranged.objects.len() as u64
        };
        let mut sections: Vec<_> =
            self.by_section.iter().filter(|(_, ranged)| is_heavy(ranged)).collect();
        sections.sort_by_key(|(name, ranged)| (std::cmp::Reverse(ranged.missed.bytes), *name));
        sections.truncate(MAX_PLACES);
        sections
    }
}

fn slicing(objects: HashSet<u32>) -> Effect {
    Effect::on_model(move |model| {
        let mut rules = model.setup.rules.clone();
        let count = rules.len();
        let Ok(offset) = u16::try_from(2 * count).map(|both| both / 2) else { return };
        rules.extend_from_within(..);
        for rule in &mut rules[count..] {
            rule.ranges = Some(Ranges::Sliced(SLICE_BYTES));
        }
        model.setup.rules = rules;
        let entries = model.entries_mut();
        for &object in &objects {
            if let Some(entry) = entries.get_mut(object as usize) {
                entry.rule += offset;
            }
        }
    })
}

fn slices(inquiry: &Inquiry, directory: &[u8], ranged: &Ranged) -> Option<Proposal> {
    let model = &inquiry.model;
    let is_sliced = |&object: &u32| {
        matches!(model.rule(model.catalog.entry(object)).ranges(), Ranges::Sliced(_))
    };
    let is_fetched_often = ranged.missed.fetches >= 2 * ranged.objects.len() as u64;
    if ranged.objects.iter().any(is_sliced) || ranged.has_unplaced && !is_fetched_often {
        return None;
    }
    let shown: String = directory.escape_ascii().take(200).map(char::from).collect();
    let is_nameable = directory.len() > 1 && is_plain(directory, b"/.-_~");
    let how = match inquiry.proxy() {
        ProxyKind::Nginx => format!(
            "In a location for {shown}: `slice 1m;`, `proxy_set_header Range $slice_range;`, a proxy_cache_valid for 206, and $slice_range at the end of the key. Repeat there the proxy_set_header and proxy_cache_valid lines that it inherited."
        ),
        ProxyKind::Cdn => "Turn on the CDN's caching of large files in parts.".into(),
        other => format!(
            "{} cannot store a part of a file. Serve these files in segments, or through a cache that can.",
            other.name()
        ),
    };
    let doubt = "The log does not have the places of the ranges or the sizes of the files, so the saving is not known.";
    Some(Proposal {
        kind: "ranges",
        title: format!("Store {shown} in slices"),
        evidence: format!(
            "{} requests for a range of one of its {} files missed, and each such miss fetches the whole file.",
            show_count(ranged.missed.fetches),
            show_count(ranged.objects.len() as u64)
        ),
        warning: if ranged.has_unplaced { doubt } else { "Its files are fetched once more." }
            .into(),
        how,
        edit: is_nameable.then(|| Edit::Slice {
            directory: shown.clone(),
            example: ranged.example.clone(),
            bytes: SLICE_BYTES,
        }),
        effect: if ranged.has_unplaced {
            Effect::NotKnown
        } else {
            slicing(ranged.objects.clone())
        },
        wants_fuller_log: ranged.has_unplaced,
        subject: shown,
        ..Proposal::default()
    })
}

fn whole_files(inquiry: &Inquiry, survey: &Survey) -> Option<Proposal> {
    let passed = inquiry.load_of(Cause::Range);
    let sections = survey.heaviest(inquiry);
    let plain = sections
        .iter()
        .map(|([host, _], _)| Url::without_port(host))
        .filter(|host| !host.is_empty() && is_plain(host, b".-_"));
    let mut hosts: Vec<_> = plain.map(|host| String::from_utf8_lossy(host).into_owned()).collect();
    hosts.sort();
    hosts.dedup();
    let objects: HashSet<u32> =
        sections.iter().flat_map(|(_, ranged)| &ranged.objects).copied().collect();
    let mut whole_bytes = survey.whole_bytes();
    whole_bytes.retain(|object, _| objects.contains(object));
    let logged_bytes = objects
        .iter()
        .filter_map(|&object| Some(inquiry.model.spool.objects().get(object as usize)?.bytes));
    let largest_bytes = logged_bytes
        .chain(whole_bytes.values().copied())
        .max()
        .filter(|_| inquiry.matters(passed))?;
    // The next file may be larger.
    let limit_bytes = (2 * largest_bytes).next_multiple_of(1 << 20);
    let is_estimated = !whole_bytes.is_empty();
    let whole_bytes = std::sync::Arc::new(whole_bytes);
    let doubt = " The files' sizes are not logged, and are taken from what clients downloaded.";
    Some(Proposal {
        kind: "ranges",
        subject: hosts.join(","),
        title: "Fetch and store the whole file when a range of it misses".into(),
        evidence: format!(
            "Ranges of {} files took {passed}, and none of that was stored.",
            show_count(objects.len() as u64)
        ),
        warning: format!(
            "A client that starts far into a file waits until the fetch gets there.{}",
            if is_estimated { doubt } else { "" }
        ),
        how: format!(
            "Set `range_offset_limit none` for these hosts, `quick_abort_min -1 KB`, and a maximum_object_size of {} or more before cache_dir.",
            show_bytes(limit_bytes)
        ),
        edit: (!hosts.is_empty())
            .then_some(Edit::WholeRanges { hosts, largest_bytes: limit_bytes }),
        effect: Effect::on_model(move |model| {
            for rule in &mut model.setup.rules {
                rule.ranges = Some(Ranges::Whole);
                rule.max_object_bytes = rule.max_object_bytes.max(limit_bytes);
            }
            model.overrides.whole_bytes = whole_bytes.clone();
        }),
        wants_fuller_log: is_estimated,
        ..Proposal::default()
    })
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let has_ranges = inquiry.model.spool.summary().unsized_ranges > 0
        || inquiry.facts.objects.iter().any(|own| own.has_ranges);
    if !has_ranges {
        return Ok(Vec::new());
    }
    let survey = Survey::of(&inquiry.model)?;
    if inquiry.proxy() == ProxyKind::Squid {
        return Ok(whole_files(inquiry, &survey).into_iter().collect());
    }
    let sections = survey.heaviest(inquiry).into_iter();
    Ok(sections.filter_map(|([_, directory], ranged)| slices(inquiry, directory, ranged)).collect())
}
