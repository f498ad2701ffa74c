//! `evictd demo`.

use super::{
    args::Names,
    output::{Cell, Output, Row, say},
    process::stop_signal,
    progress, replay,
};
use crate::{
    base::{show_bytes, show_count},
    client::{self, Client},
    proto::{CacheConfig, GetStatsRequest, PutCacheRequest, ShadowConfig},
    server::{Options, Server},
    trace::Workload,
};

const POLICIES: [&str; 6] = ["fifo", "lru", "lfuda", "s3fifo", "gdsf", "learned"];
const CAPACITY_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Keep the service up afterwards, on its usual ports, until Ctrl-C
    #[arg(long)]
    keep: bool,
    /// The length of the workload
    #[arg(long, default_value_t = 300_000, value_parser = clap::value_parser!(u64).range(1..))]
    requests: u64,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Args { keep, requests, output }: Args) -> anyhow::Result<()> {
    let mut options = Options::default();
    if !keep {
        options.listen.set_port(0);
        options.metrics_listen.set_port(0);
    }
    let server = Server::bind(options)?;
    let (grpc, metrics) = server.addresses()?;
    let stopping = tokio_util::sync::CancellationToken::new();
    let serving = tokio::spawn(server.run(stopping.clone()));
    let (count, size) = (show_count(requests), show_bytes(CAPACITY_BYTES));
    progress::note(format_args!(
        "Streaming {count} generated web requests over gRPC to {grpc}, into a {size} cache for each policy.\n"
    ));

    let client = Client::builder(grpc.to_string()).build()?;
    let (bar, mut scores) = (progress::bar("streaming", POLICIES.len() as u64), Vec::new());
    for policy in POLICIES {
        let (tenant, cache) = ("demo".to_owned(), policy.to_owned());
        let config = Some(CacheConfig {
            capacity_bytes: CAPACITY_BYTES,
            policy: policy.into(),
            shadows: Some(ShadowConfig {
                disabled: !keep || policy != "learned",
                ..Default::default()
            }),
            ..Default::default()
        });
        let put = PutCacheRequest { tenant: tenant.clone(), cache: cache.clone(), config };
        client.admin(&tenant)?.put_cache(put).await.map_err(client::Error::from)?;
        let names = Names { tenant: tenant.clone(), cache: cache.clone() };
        replay::stream(&client, &names, Box::new(Workload { requests, ..Workload::default() }))
            .await?;
        let stats = client.decisions(&tenant)?.get_stats(GetStatsRequest { tenant, cache }).await;
        scores.push((policy, stats.map_err(client::Error::from)?.into_inner()));
        bar.inc(1);
    }
    drop(bar);
    let rows = scores.iter().map(|(policy, stats)| {
        Row(vec![
            ("policy", Cell::text(policy)),
            ("hit_ratio", Cell::Ratio(stats.hit_ratio)),
            ("byte_hit_ratio", Cell::Ratio(stats.byte_hit_ratio)),
            ("reduced_latency", Cell::Ratio(stats.reduced_latency)),
            ("origin_fetches", Cell::Count(stats.requests - stats.hits)),
        ])
    });
    output.list(&rows.collect::<Vec<_>>())?;
    let tell = |text: String| {
        if output.is_table() {
            return say(text);
        }
        progress::note(text);
        Ok(())
    };
    tell("\nHR is the share of requests served from the cache, and BHR the share of bytes. learned aims at both.".into())?;
    tell("Try your own traffic with `evictd simulate access.log`.".into())?;
    if keep {
        let signal = stop_signal()?;
        tell(format!(
            "Open http://{metrics}/, scrape its /metrics, or try `evictd cache curve --tenant demo --cache learned`. Ctrl-C stops."
        ))?;
        signal.cancelled().await;
    } else {
        tell(
            "Run `evictd demo --keep` to leave the service up, with its page and its /metrics."
                .into(),
        )?;
    }
    drop(client);
    stopping.cancel();
    serving.await?
}
