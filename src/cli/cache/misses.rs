//! `evictd cache misses`.

use std::io;

use anyhow::ensure;

use super::{answer::answer, rows};
use crate::{
    base::{show_bytes, show_count, show_key, show_share, show_span},
    cache::{Cause, ratio},
    cli::{
        args::Names,
        output::{Cell, Format, Output, Row, printable, say},
        progress::note,
        units::Span,
    },
    client::Client,
    misses::{MAX_WINDOW_S, Rise},
    proto::{CauseMisses, GetMissesRequest, GetMissesResponse, PlaceMisses},
};

/// A table shows this many paths, and half as many hosts. JSON has all.
const SHOWN_PATHS: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    names: Names,
    /// How far to look back, up to a day
    #[arg(long, default_value = "1h", value_name = "DURATION")]
    since: Span,
}

pub async fn run(client: &Client, args: Args, output: Output) -> anyhow::Result<()> {
    let Names { tenant, cache } = args.names;
    let seconds = args.since.0.as_secs();
    ensure!(
        (1..=MAX_WINDOW_S).contains(&seconds),
        "--since must be from 1s to 24h, which is all that is kept"
    );
    let request = GetMissesRequest { tenant, cache, window_seconds: seconds as u32 };
    let misses = answer(client.decisions(&request.tenant)?.get_misses(request).await)?;
    match output.format {
        Format::Table => print_tables(&misses, output)?,
        Format::Json => output.record(whole(&misses))?,
        Format::Csv => output.list(&causes(&misses))?,
    }
    if !misses.caveat.is_empty() {
        note(format_args!("warning: misses that store nothing are not counted: {}", misses.caveat));
    }
    Ok(())
}

/// A later release may know causes that this one does not.
fn cause(number: i32) -> Cause {
    Cause::from_number(number).unwrap_or(Cause::Unexplained)
}

fn total(misses: &GetMissesResponse, amount: fn(&CauseMisses) -> u64) -> u64 {
    misses.causes.iter().map(amount).fold(0, u64::saturating_add)
}

fn causes(misses: &GetMissesResponse) -> Vec<Row> {
    let has_previous = misses.previous_requests > 0;
    let share = |fetches: u64, requests: u64| Cell::Ratio(ratio(fetches as f64, requests as f64));
    let row = |own: &CauseMisses| {
        Row(vec![
            ("cause", Cell::text(cause(own.cause).name())),
            ("fetches", Cell::Count(own.fetches)),
            ("bytes", Cell::Bytes(own.bytes)),
            ("share_of_requests", share(own.fetches, misses.requests)),
            ("previous_fetches", Cell::Count(own.previous_fetches).when(has_previous)),
            ("previous_bytes", Cell::Bytes(own.previous_bytes).when(has_previous)),
            (
                "previous_share",
                share(own.previous_fetches, misses.previous_requests).when(has_previous),
            ),
            ("description", Cell::text(cause(own.cause).description())),
        ])
    };
    misses.causes.iter().map(row).collect()
}

fn places(heading: &'static str, places: &[PlaceMisses]) -> Vec<Row> {
    let row = |own: &PlaceMisses| {
        Row(vec![
            (heading, rows::key(&own.name)),
            ("cause", Cell::text(cause(own.cause).name())),
            ("fetches", Cell::Count(own.fetches)),
            ("bytes", Cell::Bytes(own.bytes)),
        ])
    };
    places.iter().map(row).collect()
}

fn whole(misses: &GetMissesResponse) -> Row {
    let rise = misses.rise.as_ref().map(|rise| {
        Row(vec![
            ("cause", Cell::text(cause(rise.cause).name())),
            ("share_of_requests", Cell::Ratio(rise.share)),
            ("earlier_share", Cell::Ratio(rise.earlier_share)),
            ("path", rows::key(&rise.path).when(!rise.path.is_empty())),
        ])
    });
    Row(vec![
        ("window_seconds", Cell::Count(misses.window_seconds.into())),
        ("requests", Cell::Count(misses.requests)),
        ("misses", Cell::Count(total(misses, |own| own.fetches))),
        ("revalidations", Cell::Count(misses.revalidations)),
        ("previous_requests", Cell::Count(misses.previous_requests)),
        ("rise", rise.map_or(Cell::Missing, Cell::Record)),
        ("causes", Cell::Rows(causes(misses))),
        ("paths", Cell::Rows(places("path", &misses.paths))),
        ("hosts", Cell::Rows(places("host", &misses.hosts))),
    ])
}

fn print_tables(misses: &GetMissesResponse, output: Output) -> io::Result<()> {
    let span = show_span(misses.window_seconds.into());
    if misses.requests == 0 {
        return say(format_args!("There were no requests in the last {span}."));
    }
    if let Some(rise) = &misses.rise {
        let path = Some(show_key(&rise.path)).filter(|path| !path.is_empty());
        let rise = Rise {
            cause: cause(rise.cause),
            share: rise.share,
            earlier_share: rise.earlier_share,
            path: None,
        };
        say(format_args!("{}\n", printable(&rise.sentence(path.as_deref()))))?;
    }
    let fetches = total(misses, |own| own.fetches);
    say(format_args!(
        "In the last {span}, {} of {} requests missed ({}), and took {} from the origin.",
        show_count(fetches),
        show_count(misses.requests),
        show_share(ratio(fetches as f64, misses.requests as f64)),
        show_bytes(total(misses, |own| own.bytes)),
    ))?;
    if misses.revalidations > 0 {
        say(format_args!(
            "The origin also revalidated {} hits.",
            show_count(misses.revalidations)
        ))?;
    }
    let paths = places("path", &misses.paths[..misses.paths.len().min(SHOWN_PATHS)]);
    let hosts = places("host", &misses.hosts[..misses.hosts.len().min(SHOWN_PATHS / 2)]);
    for table in [causes(misses), paths, hosts].iter().filter(|table| !table.is_empty()) {
        say("")?;
        output.list(table)?;
    }
    Ok(())
}
