//! Members of a fleet that each fetch and hold the same objects.

use std::io;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, HASH_BALANCING, Proposal, Rivalry},
        terms::{self, Term},
    },
    base::show_count,
    cache::Cause,
    cache::{Config, ratio},
    model::{Balancer, Fleet},
    policy::Choice,
    trace::ProxyKind,
};

/// Paths are hashed unless that gives one member this much more than its share of the requests.
const MAX_UNEVENNESS: f64 = 1.5;

/// The busiest member's requests, over the mean.
fn unevenness(inquiry: &Inquiry, fleet: Fleet) -> io::Result<f64> {
    let spool = inquiry.model.spool;
    let mut requests = vec![0.0; fleet.members];
    spool.for_each_key(|object, key| {
        requests[fleet.member_for(0, key, inquiry.job.config.seed)] +=
            f64::from(spool.objects()[object].requests);
    })?;
    let mean = requests.iter().sum::<f64>() / fleet.members as f64;
    Ok(ratio(requests.into_iter().fold(0.0, f64::max), mean))
}

fn hashing(inquiry: &Inquiry, evidence: &str) -> io::Result<Proposal> {
    let members = inquiry.model.members();
    let mut fleet = Fleet { members, balancer: Balancer::Path };
    if unevenness(inquiry, fleet)? > MAX_UNEVENNESS {
        fleet.balancer = Balancer::Hash;
    }
    let (what, of_nginx, of_haproxy) = match fleet.balancer {
        Balancer::Path => ("path", "$uri", "uri"),
        _ => ("URL", "$request_uri", "uri whole"),
    };
    Ok(Proposal {
        kind: HASH_BALANCING,
        subject: what.to_lowercase(),
        title: format!("Send each {what} to the same one of the {members} caches"),
        evidence: evidence.into(),
        warning: format!(
            "The busiest would then get {:.2} times the mean of the requests.",
            unevenness(inquiry, fleet)?
        ),
        how: format!(
            "At the balancer: `hash {of_nginx} consistent;` in nginx's upstream, or `balance {of_haproxy}` and `hash-type consistent` in HAProxy."
        ),
        effect: Effect::on_job(move |job| job.fleet = Some(fleet)),
        rivalry: Some(Rivalry::Siblings),
        ..Proposal::default()
    })
}

fn shield(inquiry: &Inquiry, evidence: &str) -> Proposal {
    let how = match inquiry.proxy() {
        ProxyKind::Cdn => format!("Use {}.", terms::at(inquiry.reading.cdn, Term::Shield)),
        _ => "Put one more cache between the members and the origin. All of their misses then pass through it.".into(),
    };
    Proposal {
        kind: "shield",
        title: "Put a shield in front of the origin".into(),
        evidence: evidence.into(),
        warning: "The saving is for a shield that is as large as one member.".into(),
        how,
        effect: Effect::on_job(|job| {
            job.parent = Some(Config { policy: Choice::lru(), ..job.config.clone() })
        }),
        rivalry: Some(Rivalry::Siblings),
        has_cost: true,
        ..Proposal::default()
    }
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let load = inquiry.load_of(Cause::OtherMember);
    if inquiry.model.members() < 2 || !inquiry.matters(load) {
        return Ok(Vec::new());
    }
    let evidence = format!(
        "{} misses were a member's first request for what another had fetched.",
        show_count(load.fetches)
    );
    let mut proposals = vec![shield(inquiry, &evidence)];
    // A CDN picks the edge that is near the client.
    if inquiry.proxy() != ProxyKind::Cdn {
        proposals.push(hashing(inquiry, &evidence)?);
    }
    Ok(proposals)
}
