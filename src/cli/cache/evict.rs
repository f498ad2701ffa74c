//! `evictd cache evict`.

use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use clap::builder::NonEmptyStringValueParser;
use futures_util::future::join_all;
use tonic::Code;

use super::{answer::answer, fleet, rows};
use crate::{
    base::{show_bytes, show_count},
    cli::{
        args::{CacheOrFleet, Names},
        output::{Cell, Output, Row},
        progress::note,
        units::{Size, Span},
    },
    client::Client,
    proto::*,
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    of: CacheOrFleet,
    /// The space to free; 0 is down to the low watermark
    #[arg(long, default_value = "0", value_name = "SIZE")]
    bytes: Size,
    /// Evict every key that begins so; a URL matches however the proxy spells it
    #[arg(long, alias = "prefix", conflicts_with = "bytes", value_name = "TEXT", value_parser = NonEmptyStringValueParser::new())]
    key_prefix: Option<String>,
    /// Evict every key of this group
    #[arg(long, conflicts_with = "bytes", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    group: Option<String>,
    /// Only list them
    #[arg(long)]
    dry_run: bool,
    /// How long to wait for the adapter; after that the eviction stays pending, and this fails
    #[arg(long, default_value = "20s", value_name = "DURATION")]
    wait: Span,
}

pub async fn run(client: &Client, args: Args, output: Output) -> anyhow::Result<()> {
    let Args { of, bytes, key_prefix, group, dry_run, wait } = args;
    let CacheOrFleet { names: Names { tenant, cache }, fleet } = of;
    let nothing = match (&key_prefix, &group) {
        (Some(_), _) => "nothing matches: no key begins so; see keys with --bytes 1 --dry-run",
        (None, Some(_)) => "nothing matches: the group holds no object",
        (None, None) => "there is nothing to evict",
    };
    let is_by_name = key_prefix.is_some() || group.is_some();
    let request = EvictRequest {
        tenant,
        cache,
        bytes_to_free: bytes.0,
        key_prefix: key_prefix.unwrap_or_default().into(),
        group: group.unwrap_or_default(),
        dry_run,
        ..EvictRequest::default()
    };
    if let Some(fleet) = fleet {
        ensure!(is_by_name, "--fleet needs --key-prefix or --group");
        return evict_everywhere(client, request, fleet, wait.0, nothing, output).await;
    }
    let mut victims = Vec::new();
    let last = evict(client, &request, &mut victims).await;
    // What is gone already must be listed, whatever becomes of the rest.
    if last.is_ok() || !victims.is_empty() {
        output.list(&victims.iter().map(rows::victim).collect::<Vec<_>>())?;
    }
    let last = last?;
    let freed_bytes = last.freed_bytes;
    if last.eviction_id != 0 {
        let done = confirmation(client, request, last.eviction_id, wait.0).await?;
        let freed = amount(done.objects, done.freed_bytes);
        match done.objects {
            _ if !done.problem.is_empty() => bail!("the proxy freed {freed}, but {}", done.problem),
            0 => note(nothing),
            _ => note(format!("the proxy has freed {freed}")),
        }
        return Ok(());
    }
    let (space, freed) = (show_bytes(freed_bytes), amount(victims.len() as u64, freed_bytes));
    note(match (dry_run, last.more_victims) {
        _ if victims.is_empty() => nothing.into(),
        (true, true) if is_by_name => format!("this would free {space}; only the first are listed"),
        (_, true) => format!("only {space} fit in one response; run again for more"),
        (true, _) => format!("this would free {freed}"),
        _ if last.relayed => format!("the cache's adapter will delete {space} from its proxy"),
        _ => format!(
            "{space} is freed here; no adapter steers this cache, so delete these from it yourself"
        ),
    });
    Ok(())
}

/// Returns the last response, with the bytes that all of them have freed.
async fn evict(
    client: &Client,
    request: &EvictRequest,
    victims: &mut Vec<Victim>,
) -> anyhow::Result<EvictResponse> {
    let (mut decisions, mut freed_bytes) = (client.decisions(&request.tenant)?, 0);
    let is_by_name = !request.key_prefix.is_empty() || !request.group.is_empty();
    loop {
        let mut evicted = answer(decisions.evict(request.clone()).await)?;
        victims.append(&mut evicted.victims);
        freed_bytes += evicted.freed_bytes;
        if !(evicted.more_victims && is_by_name) || request.dry_run {
            return Ok(EvictResponse { freed_bytes, ..evicted });
        }
    }
}

/// What one member of a fleet has freed, or would.
async fn evict_at_member(
    client: &Client,
    request: EvictRequest,
    timeout: Duration,
) -> anyhow::Result<EvictionProgress> {
    let mut victims = Vec::new();
    let last = evict(client, &request, &mut victims).await?;
    let (objects, freed_bytes) = (victims.len() as u64, last.freed_bytes);
    if last.eviction_id != 0 {
        return confirmation(client, request, last.eviction_id, timeout).await;
    }
    let problem = match request.dry_run {
        true => "",
        false => "no adapter steers it, so its proxy has deleted nothing",
    };
    Ok(EvictionProgress {
        objects,
        freed_bytes,
        problem: problem.into(),
        ..EvictionProgress::default()
    })
}

async fn evict_everywhere(
    client: &Client,
    request: EvictRequest,
    fleet: String,
    timeout: Duration,
    if_nothing_matches: &str,
    output: Output,
) -> anyhow::Result<()> {
    let members = fleet::stats(client, request.tenant.clone(), fleet).await?.members;
    let at = |member: &FleetMember| {
        evict_at_member(
            client,
            EvictRequest { cache: member.cache.clone(), ..request.clone() },
            timeout,
        )
    };
    let failed =
        |error| EvictionProgress { problem: format!("{error:#}"), ..EvictionProgress::default() };
    let results = join_all(members.iter().map(at)).await;
    let results: Vec<_> = results.into_iter().map(|result| result.unwrap_or_else(failed)).collect();
    let row = |(member, result): (&FleetMember, &EvictionProgress)| {
        Row(vec![
            ("cache", Cell::text(&member.cache)),
            ("confirmed", Cell::Flag(result.problem.is_empty()).when(!request.dry_run)),
            ("objects", Cell::Count(result.objects)),
            ("freed_bytes", Cell::Bytes(result.freed_bytes)),
            ("problem", Cell::text(&result.problem).when(!result.problem.is_empty())),
        ])
    };
    output.list(&members.iter().zip(&results).map(row).collect::<Vec<_>>())?;
    let unconfirmed = results.iter().filter(|result| !result.problem.is_empty()).count();
    ensure!(unconfirmed == 0, "{unconfirmed} of {} members have not confirmed", members.len());
    let objects = results.iter().map(|result| result.objects).sum();
    let freed = amount(objects, results.iter().map(|result| result.freed_bytes).sum());
    note(match request.dry_run {
        _ if objects == 0 => if_nothing_matches.into(),
        true => format!("this would free {freed}"),
        false => format!("all {} members have confirmed, and freed {freed}", members.len()),
    });
    Ok(())
}

fn amount(objects: u64, bytes: u64) -> String {
    let noun = if objects == 1 { "object" } else { "objects" };
    format!("{} in {} {noun}", show_bytes(bytes), show_count(objects))
}

/// Waits until an eviction is done. The service may restart meanwhile.
async fn confirmation(
    client: &Client,
    EvictRequest { tenant, cache, .. }: EvictRequest,
    id: u64,
    timeout: Duration,
) -> anyhow::Result<EvictionProgress> {
    let (mut admin, started) = (client.admin(&tenant)?, Instant::now());
    let request = GetEvictionRequest { tenant, cache, id };
    let mut is_stored = false;
    loop {
        let answer = admin.get_eviction(request.clone()).await.map(|got| got.into_inner());
        if let Ok(answer) = &answer {
            is_stored = answer.stored;
        }
        let cause = match answer {
            Ok(GetEvictionResponse { progress: Some(progress), .. }) if progress.done => {
                return Ok(progress);
            }
            Ok(GetEvictionResponse { client: Some(adapter), .. }) if adapter.silent => {
                format!("its adapter ({}) is silent", adapter.name)
            }
            Ok(GetEvictionResponse { progress: Some(progress), .. })
                if !progress.problem.is_empty() =>
            {
                progress.problem
            }
            Ok(_) => "its adapter has not finished".into(),
            Err(status) if status.code() == Code::NotFound => {
                bail!("the eviction was not confirmed: {}", status.message())
            }
            Err(status) => format!("the service does not answer ({})", status.message()),
        };
        if started.elapsed() >= timeout {
            let fate = match is_stored {
                true => "it stays accepted",
                false => "the service has no --data-dir, so it is lost if the service restarts",
            };
            bail!(
                "the eviction is pending, since {cause}; {fate}, and `evictd cache get` shows it until it is done"
            );
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
