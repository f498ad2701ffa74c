//! `evictd generate`.

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use anyhow::ensure;
use clap::value_parser;

use super::{
    destination::{Destination, Kind, is_gzip},
    progress,
    units::{Size, fraction},
};
use crate::trace::{Pattern, Source, Workload};

const HEADING: &str = "time,key,size,fetch_time_ms,content_type";

#[derive(clap::Args)]
pub struct Args {
    /// Where to write; a name that ends in .gz is compressed [default: standard output]
    file: Option<PathBuf>,
    /// How many requests to write
    #[arg(long, default_value_t = Workload::default().requests)]
    requests: u64,
    /// The catalogue that popular requests draw from
    #[arg(long, default_value_t = Workload::default().objects, value_parser = value_parser!(u64).range(1..1 << 40))]
    objects: u64,
    /// The skew of popularity
    #[arg(long, default_value_t = Workload::default().zipf)]
    zipf: f64,
    /// The share of requests for objects that never return
    #[arg(long, default_value_t = Workload::default().one_timers, value_parser = fraction)]
    one_timers: f64,
    /// The share of requests that repeat a recent one
    #[arg(long, default_value_t = Workload::default().locality, value_parser = fraction)]
    locality: f64,
    /// How many times the catalogue turns over in a million requests
    #[arg(long, default_value_t = Workload::default().drift)]
    drift: f64,
    /// The median size of an image; other types are scaled from it
    #[arg(long, default_value = "8KiB", value_name = "SIZE")]
    median_size: Size,
    /// Origins, each with a delay and a bandwidth of its own
    #[arg(long, default_value_t = Workload::default().hosts, value_parser = value_parser!(u64).range(1..1 << 32))]
    hosts: u64,
    /// Requests per second
    #[arg(long, default_value_t = Workload::default().requests_per_second)]
    rate: f64,
    /// steady, scan, loop, shift or flood
    #[arg(long, default_value = "steady")]
    pattern: Pattern,
    /// The same seed gives the same workload
    #[arg(long, default_value_t = Workload::default().seed)]
    seed: u64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { requests, objects, zipf, one_timers, locality, drift, hosts, pattern, seed, .. } =
        args;
    ensure!((0.0..=10.0).contains(&zipf), "--zipf must be from 0 to 10");
    ensure!((0.0..=1e6).contains(&drift), "--drift must be from 0 to 1000000");
    ensure!(args.rate > 0.0, "--rate must be above 0");
    ensure!(one_timers + locality <= 1.0, "--one-timers and --locality must add up to at most 1");
    let (median_bytes, requests_per_second) = (args.median_size.0, args.rate);
    let workload = Workload {
        requests,
        objects,
        zipf,
        one_timers,
        locality,
        drift,
        median_bytes,
        hosts,
        requests_per_second,
        pattern,
        seed,
    };
    let Some(path) = args.file.filter(|path| path != "-") else {
        return write(workload, &mut io::stdout().lock());
    };
    let kind = Kind { name: "a generated trace", opening: HEADING.as_bytes() };
    let mut file = Destination::new(&path, kind)?.create()?;
    if !is_gzip(&path) {
        return write(workload, &mut file);
    }
    let mut compressed = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
    write(workload, &mut compressed)?;
    Ok(compressed.try_finish()?)
}

fn write(mut workload: Workload, output: &mut dyn Write) -> anyhow::Result<()> {
    let (mut output, bar) =
        (BufWriter::with_capacity(1 << 16, output), progress::bar("generating", workload.requests));
    let mut written = writeln!(output, "{HEADING}");
    workload.read(&mut |event| {
        let (seconds, ms, key) =
            (event.time_ms / 1000, event.time_ms % 1000, String::from_utf8_lossy(event.key));
        written = writeln!(
            output,
            "{seconds}.{ms:03},{key},{},{},{}",
            event.size_bytes, event.fetch_ms, event.content_type
        );
        bar.inc(1);
        written.is_ok()
    })?;
    Ok(written.and_then(|()| output.flush())?)
}
