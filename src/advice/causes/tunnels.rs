//! HTTPS that a forward proxy only tunnels, and so cannot cache.

use std::io;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
    },
    base::show_share,
    cache::Cause,
    cache::ratio,
};

/// Every forward proxy has some tunnels, so they are named only above this share of the origin's load.
const MIN_SHARE: f64 = 0.25;

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let load = inquiry.load_of(Cause::Tunnel);
    let of_fetches = ratio(load.fetches as f64, inquiry.origin().fetches as f64);
    let of_bytes = ratio(load.bytes as f64, inquiry.origin().bytes as f64);
    if of_fetches.max(of_bytes) < MIN_SHARE {
        return Ok(Vec::new());
    }
    Ok(vec![Proposal {
        kind: "tunnels",
        title: "Let the cache see what is now tunnelled".into(),
        evidence: format!(
            "{} of the fetches and {} of the bytes are CONNECT tunnels, which no cache setting touches.",
            show_share(of_fetches),
            show_share(of_bytes)
        ),
        condition: "What they carry must be public, and asked for more than once. A log cannot show that.".into(),
        how: "For signed packages, point the clients at http:// repositories. Otherwise it takes ssl_bump, and clients that trust your certificate.".into(),
        effect: Effect::AtMost(load),
        ..Proposal::default()
    }])
}
