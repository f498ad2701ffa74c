//! Copies of one reply that are kept apart for each user agent, or for each spelling of `Accept-Encoding`.

use std::io;

use foldhash::HashSet;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        scope::is_plain,
    },
    base::show_count,
    cache::Cause,
    model::section_of,
    policy::Url,
    proxy::{Edit, Encodings, KeyParts},
};

const MAX_DIRECTORIES: usize = 20;
const ASSETS: [&str; 6] = ["css", "ico", "js", "mjs", "svg", "ttf"];

fn by_agent(inquiry: &Inquiry) -> Option<Proposal> {
    let counts = &inquiry.facts.counts;
    let load = inquiry.load_of(Cause::Variant);
    let fetches =
        load.fetches.saturating_sub(counts.missed_for_encoding).min(counts.varied_by_agent);
    let is_inferred = inquiry.model.catalog.entries().iter().any(|entry| entry.varies_by_agent);
    (fetches >= inquiry.min_fetches()).then(|| Proposal {
        kind: "vary",
        subject: "User-Agent".into(),
        title: "Take User-Agent out of Vary".into(),
        evidence: format!("{} misses were a user agent's first request for a URL that was stored for another.", show_count(fetches)),
        condition: "Every browser must get the same reply. If phones get another, vary on a header that has only those two values.".into(),
        how: "Have the origin leave User-Agent out of its `Vary` header.".into(),
        edit: Some(Edit::IgnoreAgent),
        effect: Effect::on_model(|model| model.overrides.ignores_agents = true),
        wants_fuller_log: is_inferred,
        ..Proposal::default()
    })
}

/// `None` if some replies vary by more than their coding, or may do so in a line of `Vary` that is not
/// logged. nginx could then no longer store those.
fn encodings_edit(inquiry: &Inquiry) -> io::Result<Option<Edit>> {
    let mut doubtful_requests = inquiry.facts.counts.varied_otherwise;
    let mut directories = HashSet::default();
    let mut has_brotli = false;
    inquiry.model.spool.for_each_key(|object, key| {
        let facts = &inquiry.facts.objects[object];
        if facts.varies_by_encoding {
            let extension = Url::new(KeyParts::of(key).path).extension();
            if facts.was_hit
                && !facts.is_public
                && !ASSETS.iter().any(|asset| asset.as_bytes() == extension)
            {
                doubtful_requests += u64::from(facts.requests);
            }
            has_brotli |= KeyParts::of(key).variant == b"#br";
            let [_, directory] = section_of(key);
            let is_usable = directories.len() < MAX_DIRECTORIES && is_plain(directory, b"/.-_~");
            directories.insert(
                String::from_utf8_lossy(if is_usable { directory } else { b"/" }).into_owned(),
            );
        }
    })?;
    let mut directories = Vec::from_iter(directories);
    directories.sort();
    Ok((doubtful_requests < inquiry.min_fetches())
        .then_some(Edit::MergeEncodings { directories, has_brotli }))
}

fn by_encoding(inquiry: &Inquiry) -> io::Result<Option<Proposal>> {
    let fetches = inquiry.facts.counts.missed_for_encoding;
    if inquiry.model.setup.encodings != Encodings::ByHeader || fetches < inquiry.min_fetches() {
        return Ok(None);
    }
    Ok(Some(Proposal {
        kind: "encoding",
        subject: "Accept-Encoding".into(),
        title: "Keep one copy for each coding".into(),
        evidence: format!("{} misses were for a coding that was stored, under another spelling of Accept-Encoding.", show_count(fetches)),
        warning: "The compressed copies are fetched once more.".into(),
        how: "Give Accept-Encoding one spelling for each coding before it reaches the cache, such as at the balancer.".into(),
        edit: encodings_edit(inquiry)?,
 refusal: "the proxy would have to ignore Vary, and some replies vary by more, or are not marked public",
        effect: Effect::on_model(|model| model.setup.encodings = Encodings::ByCoding),
        ..Proposal::default()
    }))
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    Ok(by_agent(inquiry).into_iter().chain(by_encoding(inquiry)?).collect())
}
