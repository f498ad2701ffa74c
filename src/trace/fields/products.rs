//! The text logs of known products. Their columns have no names, so each is known by its shape.
//!
//! Only what values cannot tell is settled here. A time, a cache status or a labelled word is found
//! wherever it stands, so a format that has gained a field is still read.

use super::{
    Field::{self, *},
    Mapping, Sample,
    cache_status::Spelling,
    choose::{is_address, is_clock, is_status},
};
use crate::trace::{
    number,
    syntax::{
        Anchor, Cells,
        Column::{self, At, Near},
    },
    thousandths,
};

/// How far from the request other columns are looked for.
const REACH: isize = 24;

type Columns = Vec<(Field, Column)>;

struct Product {
    name: &'static str,
    find_columns: fn(&Sample) -> Option<Columns>,
    /// Sets what else is peculiar to it.
    adjust: fn(&mut Mapping),
}

const fn product(name: &'static str, find_columns: fn(&Sample) -> Option<Columns>) -> Product {
    Product { name, find_columns, adjust: |_| () }
}

const WITH_REQUEST: &[Product] = &[
    product("an S3 access log", s3),
    // Mirrors and signed links share one copy there.
    Product { adjust: |own| own.drops_query = true, ..product("a lancache log", lancache) },
    Product { adjust: read_server_as_status, ..product("an HAProxy log", haproxy) },
    Product {
        adjust: |own| own.fetch_unit_us = 1e6,
        ..product("an AWS load balancer log", load_balancer)
    },
    product("an Envoy log", envoy),
    product("a common or combined log", common),
];
const WITH_METHOD: &[Product] =
    &[product("a Squid log with fields of its own", squid), product("a web log", bare)];

/// The product's name and its fields. A sample with labelled words needs no more than the key.
pub fn recognize(sample: &Sample, anchor: Anchor) -> Option<(&'static str, Mapping)> {
    let products = if anchor == Anchor::Request { WITH_REQUEST } else { WITH_METHOD };
    products.iter().find_map(|Product { name, find_columns, adjust }| {
        let mut mapping = Mapping::default();
        (mapping.fetch_unit_us, mapping.key_is_request) = (1e3, anchor == Anchor::Request);
        mapping.set(if anchor == Anchor::Request { Key } else { Method }, Some(Near(0)));
        for (field, column) in find_columns(sample)? {
            mapping.set(field, Some(column));
        }
        adjust(&mut mapping);
        Some((*name, mapping))
    })
}

fn read_server_as_status(mapping: &mut Mapping) {
    if mapping.column(CacheStatus).is_some() {
        mapping.spelling = Spelling::Server;
    }
}

fn is_count(value: &[u8]) -> bool {
    number(value.strip_prefix(b"+").unwrap_or(value)).is_some()
}

/// The first of these offsets whose values pass.
fn find(
    sample: &Sample,
    offsets: impl IntoIterator<Item = isize>,
    test: impl Fn(&[u8]) -> bool,
) -> Option<isize> {
    offsets.into_iter().find(|&at| sample.is_filled(&Near(at)) && sample.mostly(&Near(at), &test))
}

fn s3(sample: &Sample) -> Option<Columns> {
    find(sample, [-2], |value| value.starts_with(b"REST.") || value.starts_with(b"WEBSITE."))?;
    Some(vec![
        (Host, At(1)),
        (Status, Near(1)),
        (Size, Near(3)),
        (ObjectSize, Near(4)),
        (FetchTime, Near(5)),
    ])
}

fn lancache(sample: &Sample) -> Option<Columns> {
    let columns = [
        (Host, At(0)),
        (Status, Near(1)),
        (Size, Near(2)),
        (CacheStatus, Near(5)),
        (Range, Near(7)),
    ];
    sample.mostly(&At(2), |value| value == b"/").then(|| columns.into())
}

fn haproxy(sample: &Sample) -> Option<Columns> {
    let is_timers = |value: &[u8]| {
        value.iter().filter(|&&byte| byte == b'/').count() == 4
            && !value.iter().any(u8::is_ascii_alphabetic)
    };
    // Captured headers come and go, so these are counted from the start.
    let timers = (0..12)
        .find(|&at| sample.mostly(&At(at), is_timers) && sample.mostly(&At(at + 1), is_status))?;
    let time = (0..timers).find(|&at| sample.mostly(&At(at), is_clock)).map(|at| (Time, At(at)));
    let server = At(timers.checked_sub(1)?);
    let has_cache = sample.values(&server).any(|server| server.ends_with(b"<CACHE>"));
    Some(
        [(Status, At(timers + 1)), (Size, At(timers + 2)), (Termination, At(timers + 5))]
            .into_iter()
            .chain(has_cache.then_some((CacheStatus, server)))
            .chain(time)
            .chain(host(sample, -2..0))
            .collect(),
    )
}

fn load_balancer(sample: &Sample) -> Option<Columns> {
    find(sample, [-4], is_status)?;
    find(sample, [-6], |value| {
        value == b"-1" || value.contains(&b'.') && thousandths(value).is_some()
    })?;
    find(sample, [-2], is_count)?;
    Some(vec![(Status, Near(-4)), (Size, Near(-1)), (FetchTime, Near(-6))])
}

/// After the status come flags, perhaps details, and then bytes received, bytes sent and the duration.
fn envoy(sample: &Sample) -> Option<Columns> {
    let opens = sample.rows.iter().all(|row| row.anchor() <= 1)
        && sample.values(&Near(2)).all(|flags| !is_count(flags));
    if !opens {
        return None;
    }
    let received =
        (3..8).find(|&at| (at..at + 3).all(|at| find(sample, [at], is_count).is_some()))?;
    Some(vec![
        (Status, Near(1)),
        (Size, Near(received + 1)),
        (FetchTime, Near(received + 2)),
        (Host, Near(received + 7)),
    ])
}

fn common(sample: &Sample) -> Option<Columns> {
    let first_time = |row: &Cells| row.iter().take(row.anchor()).position(is_clock);
    let most_have = |words| {
        sample.rows.iter().filter(|row| first_time(row) == Some(words)).count() * 10
            >= sample.rows.len() * 9
    };
    // The client, `ident` and the user stand before the time, and any of them may look like a host.
    let own_host = match most_have(4) {
        true if !sample.mostly(&At(0), is_address)
            && sample.mostly(&At(1), |value| value.contains(&b'.') || value.contains(&b':')) =>
        {
            Some((Host, At(0)))
        }
        true => sample.mostly(&At(1), is_host).then_some((Host, At(1))),
        false => None,
    };
    let time = find(sample, (-REACH..0).rev(), is_clock).unwrap_or(0);
    let user = [3, 4].into_iter().find(|&words| most_have(words)).map(|words| At(words - 1));
    let user =
        user.filter(|user| !sample.mostly(user, is_address) && !sample.mostly(user, is_host));
    let client = (0..2).map(At).find(|column| sample.mostly(column, is_address));
    // In the combined format the referer comes between the size and the agent.
    let is_referer = |value: &[u8]| value.starts_with(b"http") || value.starts_with(b"android-app");
    let has_referer =
        sample.values(&Near(3)).next().is_none() || sample.mostly(&Near(3), is_referer);
    let is_agent = |value: &[u8]| value.contains(&b'/') || value.contains(&b' ');
    let agent = Some(Near(4)).filter(|column| has_referer && sample.mostly(column, is_agent));
    Some(
        status_and_size(sample)?
            .into_iter()
            .chain(client.map(|client| (Client, client)))
            .chain(agent.map(|agent| (UserAgent, agent)))
            .chain(user.map(|user| (User, user)))
            .chain(own_host.or_else(|| host(sample, time..REACH)))
            .collect(),
    )
}

fn squid(sample: &Sample) -> Option<Columns> {
    let result = find(sample, -REACH..REACH, |value| value.contains(&b'/') && is_status(value))?;
    let (size, key) = (find(sample, result + 1..REACH, is_count)?, url(sample).unwrap_or(1));
    let elapsed = find(sample, -REACH..0, is_clock)
        .and_then(|time| find(sample, [time + 1], is_count))
        .filter(|&at| at != size);
    let kind = find(sample, key + 1..REACH, |value| {
        value.contains(&b'/')
            && value[0].is_ascii_lowercase()
            && !value.contains(&b':')
            && !value.contains(&b' ')
    });
    let optional = [(FetchTime, elapsed), (ContentType, kind)]
        .into_iter()
        .filter_map(|(field, at)| Some((field, Near(at?))));
    Some(
        [(Key, Near(key)), (Status, Near(result)), (CacheStatus, Near(result)), (Size, Near(size))]
            .into_iter()
            .chain(optional)
            .collect(),
    )
}

/// The method and the URL are words of their own, as in Nginx Proxy Manager's log.
fn bare(sample: &Sample) -> Option<Columns> {
    let key = url(sample)?;
    Some(
        status_and_size(sample)?
            .into_iter()
            .chain([(Key, Near(key))])
            .chain(host(sample, -1..key + 1))
            .collect(),
    )
}

fn url(sample: &Sample) -> Option<isize> {
    let is_url = |value: &[u8]| {
        value.starts_with(b"/")
            || value.starts_with(b"http") && value.contains(&b'/')
            || value.ends_with(b":443")
    };
    find(sample, (1..5).chain(-3..0), is_url)
}

fn is_host(value: &[u8]) -> bool {
    let name = value.split(|&byte| byte == b':').next().unwrap_or(value);
    let last = name.rsplit(|&byte| byte == b'.').next().unwrap_or(name);
    let is_plain = value.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(byte));
    is_plain
        && last.len() > 1
        && last.len() < name.len()
        && last.iter().all(u8::is_ascii_alphabetic)
}

fn host(sample: &Sample, offsets: std::ops::Range<isize>) -> Option<(Field, Column)> {
    find(sample, offsets, is_host).map(|at| (Host, Near(at)))
}

/// The size is the first count after the status, unless a word is labelled as the size.
fn status_and_size(sample: &Sample) -> Option<Columns> {
    let status = find(sample, (1..REACH).chain((-REACH..0).rev()), is_status);
    let status =
        status.or_else(|| find(sample, [1], |value| value.len() == 3 && is_count(value)))?;
    let repeats_status = |at: isize| {
        let is_same = |row: &Cells| {
            row.get(&Near(at)) == row.get(&Near(status)) || row.get(&Near(at)) == Some(b"-")
        };
        sample.rows.iter().all(is_same)
    };
    let counts: Vec<isize> = (status + 1..status + 5)
        .chain([status - 1])
        .filter(|&at| sample.mostly(&Near(at), is_count) && !sample.mostly(&Near(at), is_clock))
        .collect();
    let has_label = sample
        .columns
        .iter()
        .any(|(_, name)| ["length", "bytes", "size"].contains(&&*name.to_ascii_lowercase()));
    let size = match counts.iter().find(|&&at| !repeats_status(at)).or(counts.first()) {
        Some(&at) if at == status + 1 || !has_label => Some(at),
        // No line has a size yet.
        None if !has_label && status == 1 => {
            Some(2).filter(|&at| sample.values(&Near(at)).next().is_none())
        }
        _ => None,
    };
    Some([(Status, Near(status))].into_iter().chain(size.map(|at| (Size, Near(at)))).collect())
}
