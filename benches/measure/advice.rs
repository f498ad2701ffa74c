//! The time and the memory that `advise` takes.

use std::{io::Write, time::Duration};

use super::{
    support::{evictd, process::Process},
    *,
};

/// nginx's log of an LRU cache, in which a tenth of the requests have a tracking parameter.
pub fn large_log(lines: u64) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut output = std::io::BufWriter::new(file.as_file());
    let mut cache = Cache::new(config("lru", lines * 200, Objective::Hits));
    for n in 0..lines {
        let (object, size) = skewed(n, lines / 5);
        let query = if n % 10 == 0 { format!("?zqk={n}") } else { String::new() };
        let url = format!("{}{query}", str::from_utf8(&url(object)).unwrap());
        let served = cache.record(&Event::access(url.as_bytes(), size), &mut Victims::discarded());
        let status = if served.decision == Decision::Hit { "HIT" } else { "MISS" };
        let time = jiff::Timestamp::from_second(1_700_000_000 + n as i64 / 100).unwrap();
        let time = time.strftime("%d/%b/%Y:%T +0000");
        writeln!(
            output,
            r#"192.0.2.1 - - [{time}] "GET {url} HTTP/1.1" 200 {size} "-" "Mozilla/5.0" {status}"#
        )
        .unwrap();
    }
    drop(output);
    file
}

pub fn cost(_: &str) {
    heading("Lines | Seconds | Peak, MiB");
    for lines in [1_000_000, 10_000_000] {
        let (log, mut peak_bytes) = (large_log(lines), 0);
        let took = seconds(|| {
            let mut process = Process::start(evictd("advise").arg(log.path()));
            while let Some(bytes) = process.peak_bytes() {
                peak_bytes = bytes;
                std::thread::sleep(Duration::from_millis(20));
            }
            assert!(process.ends().success() && process.log().contains("Leave zqk out"));
        });
        println!("| {lines} | {took:.1} | {:.0} |", peak_bytes as f64 / MIB);
    }
}
