//! Hosts that serve the same files, each of which is stored once for every host.

use std::io;

use foldhash::HashMap;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        scope::is_plain,
        terms::{self, Term},
    },
    base::{fingerprint, show_count},
    policy::Url,
    proxy::KeyParts,
    trace::{ProxyKind, Role},
};

/// Logged sizes may count headers, which differ from host to host.
const MAX_HEADER_DIFFERENCE: u64 = 300;
/// Smaller files too often have one name and one size by chance.
const MIN_BYTES: u64 = 4096;
const MIN_AGREEMENTS: u64 = 20;
const MAX_NAMES: usize = 1_000_000;
const HOSTS_NAMED: usize = 4;

struct File {
    host: u64,
    bytes: u64,
    is_ambiguous: bool,
}

#[derive(Default)]
struct Host {
    name: Vec<u8>,
    agreements: u64,
    conflicts: u64,
}

/// A URL's host, and a hash of its file's name and coding. Only a name with an extension and no query counts.
fn host_and_name(key: &[u8]) -> Option<(&[u8], u64)> {
    let parts = KeyParts::of(key);
    let url = Url::new(parts.path);
    let name = url.path.rsplit(|&byte| byte == b'/').next()?;
    let counts = !url.host.is_empty() && parts.query.is_empty() && name.contains(&b'.');
    counts.then(|| (url.host, fingerprint(name) ^ fingerprint(parts.variant).rotate_left(1)))
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let spool = inquiry.model.spool;
    let mut files: HashMap<u64, File> = HashMap::default();
    let mut hosts: HashMap<u64, Host> = HashMap::default();
    spool.for_each_key(|number, key| {
        let object = &spool.objects()[number];
        let is_stored = object.role == Role::Access && !inquiry.facts.objects[number].is_never_kept;
        let Some((host_name, name)) =
            host_and_name(key).filter(|_| is_stored && object.bytes >= MIN_BYTES)
        else {
            return;
        };
        let host = fingerprint(host_name);
        let Some(first) = files.get_mut(&name) else {
            if files.len() < MAX_NAMES {
                files.insert(name, File { host, bytes: object.bytes, is_ambiguous: false });
            }
            return;
        };
        let agrees = first.bytes.abs_diff(object.bytes) <= MAX_HEADER_DIFFERENCE;
        first.is_ambiguous |= !agrees;
        if first.host != host {
            hosts.entry(host).or_default().name = host_name.into();
            for own in [first.host, host] {
                let own = hosts.entry(own).or_default();
                *(if agrees { &mut own.agreements } else { &mut own.conflicts }) += 1;
            }
        }
    })?;
    hosts.retain(|_, host| {
        host.agreements >= MIN_AGREEMENTS && host.agreements >= 10 * host.conflicts
    });
    if hosts.len() < 2 {
        return Ok(Vec::new());
    }
    let pairs = hosts.values().map(|host| host.agreements).sum::<u64>() / 2;
    let plain =
        hosts.values().filter(|host| !host.name.is_empty() && is_plain(&host.name, b".-_:"));
    let mut names: Vec<_> =
        plain.map(|host| String::from_utf8_lossy(&host.name).into_owned()).collect();
    names.sort();
    let shown = names[..names.len().min(HOSTS_NAMED)].join(", ");
    let place = match inquiry.proxy() {
        ProxyKind::Squid => {
            "Give them one Store-ID, with Squid's helper storeid_file_rewrite.".into()
        }
        ProxyKind::Cdn => {
            format!("Leave the host out of {}.", terms::at(inquiry.reading.cdn, Term::Key))
        }
        _ => "Give them one host in the cache key.".into(),
    };
    Ok(vec![Proposal {
        kind: "merge_hosts",
        subject: names.join(","),
        title: format!("Store one copy for {} hosts that mirror each other", hosts.len()),
        evidence: format!("{} files have the same name and size on another of them. Among the hosts are {shown}.", show_count(pairs)),
        condition: "You must trust each of these hosts, since what one sends is then served for all. Files that change, such as indexes, must stay apart.".into(),
        how: format!("Best point the clients at one mirror. {place}"),
        effect: Effect::of(move |model, _, _| {
            model.rekey(|key, into| {
                let is_mirrored = |(host, name): &(&[u8], u64)| {
                    hosts.contains_key(&fingerprint(host)) && files.get(name).is_some_and(|file| !file.is_ambiguous)
                };
                match host_and_name(key).filter(is_mirrored) {
                    Some((_, name)) => into.extend(format!("mirrored/{name:x}").as_bytes()),
                    None => into.extend(key),
                }
            })
        }),
        ..Proposal::default()
    }])
}
