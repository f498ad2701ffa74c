//! `evictd cache explain`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use super::{answer::answer, rows};
use crate::{
    base::{now_ms, show_count, show_time},
    cache::Cause,
    cli::{
        args::Names,
        output::{Cell, Output, Row, say},
    },
    client::Client,
    proto::{ExplainRequest, ExplainResponse},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    names: Names,
    /// A URL as you would type it, a path, or a key
    key: OsString,
}

pub async fn run(client: &Client, args: Args, output: Output) -> anyhow::Result<()> {
    let Names { tenant, cache } = args.names;
    let request = ExplainRequest { tenant, cache, key: args.key.into_vec().into(), as_url: true };
    let about = answer(client.decisions(&request.tenant)?.explain(request).await)?;
    if output.is_table() {
        say(format_args!("{}\n", verdict(&about)))?;
    }
    Ok(output.record(row(&about, output))?)
}

fn verdict(about: &ExplainResponse) -> String {
    let since = show_time(about.since_unix_ms);
    if about.resident {
        let ahead = show_count(about.objects_ahead);
        let expiry = match about.expires_unix_ms {
            0 => "It is held until it is evicted".into(),
            at_ms if at_ms <= now_ms() => {
                format!("It is held, but expired at {}", show_time(at_ms))
            }
            at_ms => format!("It is held, and expires at {}", show_time(at_ms)),
        };
        format!("{expiry}. {ahead} objects would be evicted before it.")
    } else if let Some(cause) = Cause::from_number(about.left_because) {
        format!("It is not held. It left at {since}: {}.", why_it_left(cause))
    } else if let Some(cause) = Cause::from_number(about.not_kept_because) {
        format!("It is not kept, and has not been since {since}. {}.", cause.description())
    } else if about.since_unix_ms > 0 {
        format!("It was asked for at {since}, and the proxy has reported no stored copy since.")
    } else {
        "It is not held, and no miss on it is remembered.".into()
    }
}

fn why_it_left(cause: Cause) -> String {
    match cause {
        Cause::Expired => "it had expired".into(),
        _ => cause.description().to_lowercase(),
    }
}

fn row(about: &ExplainResponse, output: Output) -> Row {
    let cause =
        |number| Cause::from_number(number).map_or(Cell::Missing, |own| Cell::text(own.name()));
    let time = |unix_ms| Cell::Time(unix_ms).when(unix_ms > 0);
    // Only some policies count the requests for a key that has left.
    let is_counted = about.requests > 0 || about.since_unix_ms == 0;
    Row(vec![
        ("key", rows::key(&about.key)),
        ("resident", Cell::Flag(about.resident)),
        ("requests", Cell::Count(about.requests).when(is_counted || !output.is_table())),
        ("size_bytes", Cell::Bytes(about.size_bytes).when(about.resident)),
        ("last_access_unix_ms", Cell::Time(about.last_access_unix_ms).when(about.resident)),
        ("fetch_time_ms", Cell::Count(about.fetch_time_ms.into()).when(about.fetch_time_ms > 0)),
        ("expires_unix_ms", time(about.expires_unix_ms)),
        ("objects_ahead", Cell::Count(about.objects_ahead).when(about.resident)),
        ("bytes_ahead", Cell::Bytes(about.bytes_ahead).when(about.resident)),
        ("return_probability", about.return_probability.map_or(Cell::Missing, Cell::Ratio)),
        ("left_because", cause(about.left_because)),
        ("not_kept_because", cause(about.not_kept_because)),
        ("since_unix_ms", time(about.since_unix_ms)),
    ])
}
