//! `evictd replay`.

use anyhow::{Context, ensure};
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{
    args::{Connection, Names, Settings},
    cache,
    files::Files,
    output::{Cell, Output, Row},
    progress,
    units::Capacity,
};
use crate::{
    cache::{Counters, Kind},
    client::{self, Client},
    proto::{self, Decision, RecordStreamRequest},
    trace::Source,
};

const BATCH_EVENTS: usize = 512;
/// With keys of 16 KiB, the count alone would let a batch pass the request limit.
const BATCH_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    names: Names,
    /// A size, or a percentage of the bytes of distinct objects; needed unless the cache exists
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Capacity>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(
    Args { files, names, capacity, output, settings, connection }: Args,
) -> anyhow::Result<()> {
    let client = connection.client()?;
    for path in files.files.iter().filter(|path| *path != "-") {
        path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    }
    let mut files = files.reader();
    let needs_all = matches!(capacity, Some(Capacity::Percent(_)))
        || tokio::task::block_in_place(|| files.logs.is_worth_two_passes())?;
    let (source, distinct_bytes): (Box<dyn Source + Send>, _) = if needs_all {
        let parsed = tokio::task::block_in_place(|| files.parse())?;
        let distinct_bytes = parsed.spool.summary().distinct_bytes;
        (Box::new(parsed), distinct_bytes)
    } else {
        (Box::new(files), 0)
    };
    let put = cache::put(
        &client,
        &names,
        capacity.map(|capacity| capacity.bytes(distinct_bytes)),
        &settings,
    )
    .await?;
    if !put.created {
        progress::note(
            "the cache existed, so it starts warm and its own statistics include earlier traffic",
        );
    }
    let counters = stream(&client, &names, source).await?;
    let config = put.info.and_then(|info| info.config).unwrap_or_default();
    Ok(output.record(Row(vec![
        ("tenant", Cell::Text(names.tenant)),
        ("cache", Cell::Text(names.cache)),
        ("policy", Cell::Text(config.policy)),
        ("capacity_bytes", Cell::Bytes(config.capacity_bytes)),
        ("requests", Cell::Count(counters.requests)),
        ("hits", Cell::Count(counters.hits)),
        ("hit_ratio", Cell::Ratio(counters.hit_ratio())),
        ("byte_hit_ratio", Cell::Ratio(counters.byte_hit_ratio())),
    ]))?)
}

/// Streams a trace to a cache without waiting for each answer, and counts the answers.
pub async fn stream(
    client: &Client,
    names: &Names,
    mut source: Box<dyn Source + Send>,
) -> anyhow::Result<Counters> {
    let ((batches, outgoing), (sizes, mut expected)) =
        (mpsc::channel(4), mpsc::unbounded_channel());
    let Names { tenant, cache } = names.clone();
    let send = move |events: Vec<proto::Event>| {
        let is_heard = sizes
            .send(
                events
                    .iter()
                    .map(|event| (event.kind() != proto::Kind::Removed).then_some(event.size_bytes))
                    .collect::<Vec<_>>(),
            )
            .is_ok();
        let request = RecordStreamRequest {
            tenant: tenant.clone(),
            cache: cache.clone(),
            events,
            ..Default::default()
        };
        is_heard && batches.blocking_send(request).is_ok()
    };
    let reader = tokio::task::spawn_blocking(move || {
        let (mut events, mut bytes) = (Vec::new(), 0);
        let read = source.read(&mut |event| {
            bytes += event.key.len() + event.content_type.len();
            let key = Bytes::copy_from_slice(event.key);
            if event.kind == Kind::Refetch {
                let (key, kind) = (key.clone(), proto::Kind::Removed.into());
                events.push(proto::Event {
                    key,
                    kind,
                    time_unix_ms: event.time_ms,
                    ..Default::default()
                });
            }
            let is_uncacheable = matches!(event.kind, Kind::Reported(_));
            events.push(proto::Event {
                key,
                outcome: if is_uncacheable {
                    proto::Outcome::Uncacheable
                } else {
                    proto::Outcome::Unspecified
                }
                .into(),
                size_bytes: event.size_bytes,
                time_unix_ms: event.time_ms,
                fetch_time_ms: event.fetch_ms,
                content_type: event.content_type.into(),
                ttl_ms: event.ttl_ms,
                hops: event.hops,
                ..Default::default()
            });
            if events.len() < BATCH_EVENTS && bytes < BATCH_BYTES {
                return true;
            }
            bytes = 0;
            send(std::mem::take(&mut events))
        });
        send(events);
        read
    });
    let call = client.decisions(&names.tenant)?.record_stream(ReceiverStream::new(outgoing)).await;
    let (mut answers, mut counters) =
        (call.map_err(client::Error::from)?.into_inner(), Counters::default());
    let stopped =
        |counters: &Counters| format!("the replay stopped after {} requests", counters.requests);
    while let Some(answer) =
        answers.message().await.map_err(client::Error::from).with_context(|| stopped(&counters))?
    {
        for (decision, size_bytes) in
            answer.decisions().zip(expected.recv().await.unwrap_or_default())
        {
            size_bytes.inspect(|&bytes| counters.count(decision == Decision::Hit, bytes, 0));
        }
    }
    reader.await?.with_context(|| stopped(&counters))?;
    ensure!(expected.is_empty(), "{}: the service ended the stream", stopped(&counters));
    Ok(counters)
}
