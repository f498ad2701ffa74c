//! Every format, as people save it.

use std::io::Write;

use evictd::internals::*;

type Access = (u64, Vec<u8>, u64, u32);

fn collect(into: &mut Vec<Access>) -> impl FnMut(Event) -> bool {
    |event| {
        into.push((event.time_ms, event.key.to_vec(), event.size_bytes, event.fetch_ms));
        true
    }
}

fn read_files(files: &[&[u8]]) -> Result<(Vec<Access>, String), String> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..files.len()).map(|at| folder.path().join(format!("log{at}"))).collect();
    paths.iter().zip(files).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    let (mut logs, mut accesses) = (Logs::new(paths, ReadOptions::default()), Vec::new());
    logs.read(&mut collect(&mut accesses)).map_err(|error| error.to_string())?;
    Ok((accesses, logs.report().notes().join("\n")))
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>) -> Vec<Access> {
    read_files(&[bytes.as_ref()]).unwrap().0
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

const T0: u64 = 1_700_000_000_000;

fn expected(fetch_ms: u32) -> Vec<Access> {
    vec![
        (T0, b"h/a".into(), 1500, fetch_ms),
        (T0 + 1000, b"h/b".into(), 20, fetch_ms),
        (T0 + 2000, b"h/a".into(), 1500, fetch_ms),
    ]
}

const CSV: &str = "time,key,size\n1700000000,h/a,1500\n1700000001,h/b,20\n1700000002,h/a,1500\n";
const CLF: &str = "c - - [14/Nov/2023:23:13:20 +0100] \"GET h/a HTTP/1.0\" 200 1500\n\
    c - a b [14/Nov/2023:22:13:21 +0000] \"GET h/b\" 200 20 \"-\" \"agent \\\"x\\\"\"\n\
    c - - [14/Nov/2023:22:13:22 +0000] \"GET h/a HTTP/1.1\" 304 -\n";
const SQUID: &str = "1700000000.000      7 c TCP_MISS/200 1500 GET h/a - DIRECT/o text/html\n\
    1700000001.000      7 c TCP_MISS/200 20 GET h/b - DIRECT/o -\n\
    1700000002.000      1 c TCP_MEM_HIT/200 900 GET h/a - NONE/- text/html\n";
const SQUID_FEED: &str = "1700000000.000 squid:TCP_MISS 200 GET 1500 1800 7 text/html - - - h/a\n\
    1700000001.000 squid:TCP_MISS 200 GET 20 320 7 - max-age=5 - h/b h/b?mirror\n\
    1700000002.000 squid:TCP_HIT 206 GET 10 300 - text/html - - - h/a\n";
const NGINX_FEED: &str = "1700000000.000 nginx:MISS 200 GET 1500 0.007 text/html h/a\n\
    1700000001.000 nginx:MISS 200 GET 20 0.007 - h/b\n1700000002.000 nginx:HIT 200 GET 1500 0.001 - h/a\n";
const PLAIN: &str = "1700000000 h/a 1500\n1700000001\th/b\t20\n1700000002  h/a 1500\n";

#[test]
fn every_format_reads_the_same_however_it_was_saved() {
    for (text, fetch_ms) in
        [(CSV, 0), (CLF, 0), (PLAIN, 0), (SQUID, 7), (SQUID_FEED, 7), (NGINX_FEED, 7)]
    {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
        };
        let (marked, (front, back)) = (format!("\u{FEFF}{text}"), text.as_bytes().split_at(30));
        let variants = [
            text.into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            format!("Export of Tuesday\n\n{}\n", text.replace('\n', "\n\n")).into(),
            format!("{text}{}", &text.lines().last().unwrap()[..12]).into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            marked.into(),
            [gzip(front), gzip(back)].concat(),
            zstd::encode_all(text.as_bytes(), 1).unwrap(),
        ];
        for (at, variant) in variants.iter().enumerate() {
            assert_eq!(read(variant), expected(fetch_ms), "variant {at} of {text}");
        }
    }
}

#[test]
fn tables_read_as_spreadsheets_write_them() {
    let tables = [
        CSV.replace(',', ";"),
        CSV.replace(',', "\t").replace("time\tkey\tsize", "Timestamp\tURL\tSize (bytes)"),
        CSV.replace("1500", "\"1,500\"").replace("h/b", "\"h/b\"") + ",,\n",
        CSV.replace(",h", "000,h"),
        CSV.replace("170000000", "2023-11-14T22:13:2"),
        CSV.replace("170000000", "2023-11-14 23:13:2").replace(",h", "+01:00,h"),
        CSV.replace("1700000001", "time,key,size\n1700000001"),
    ];
    for table in tables {
        assert_eq!(read(&table), expected(0), "{table}");
    }
    assert_eq!(read("bytes,latency,id\n5,12.5,x\n"), [(1, b"x".into(), 5, 13)]);
}

#[test]
fn a_url_keeps_bytes_that_are_not_utf8() {
    for text in [CSV, CLF, SQUID] {
        let bytes: Vec<u8> = text
            .replace("h/b", "h/#")
            .bytes()
            .map(|byte| if byte == b'#' { 0xE9 } else { byte })
            .collect();
        assert_eq!(read(bytes)[1].1, b"h/\xE9");
    }
}

#[test]
fn oracle_general_is_recognized() {
    let record = |time: u32, id: u64, next: i64| {
        [&time.to_le_bytes()[..], &id.to_le_bytes(), &9u32.to_le_bytes(), &next.to_le_bytes()]
            .concat()
    };
    let bytes = [record(5, 77, 2), record(6, 77, -1)].concat();
    assert_eq!(
        read(zstd::encode_all(&bytes[..], 1).unwrap()),
        [(5000, b"77".into(), 9, 0), (6000, b"77".into(), 9, 0)]
    );
}

#[test]
fn rotated_files_are_read_oldest_first() {
    let (old, new) = CLF.split_at(CLF.rfind("c - - ").unwrap());
    assert_eq!(read_files(&[new.as_bytes(), &gzip(old.as_bytes())]).unwrap().0, expected(0));
}

#[test]
fn what_is_skipped_is_reported_by_reason_with_its_first_line() {
    let line = |result: &str, method: &str, url: &str| {
        format!("1.0 1 c {result} 10 {method} {url} - DIRECT/o -\n")
    };
    let log = [
        line("TCP_MISS/200", "GET", "h/search?"),
        line("TCP_MISS/304", "GET", "h/unseen"),
        line("TCP_TUNNEL/200", "CONNECT", "h:443"),
        line("TCP_MISS/200", "POST", "h/"),
        line("TCP_MISS/404", "GET", "h/"),
        line("TCP_MISS/200", "GET", &"x".repeat(20_000)),
        "y".repeat(3 << 20) + "\n",
        line("TCP_MISS/500", "GET", "h/"),
    ];
    let (accesses, notes) = read_files(&[log.concat().as_bytes()]).unwrap();
    assert_eq!(accesses.len(), 1);
    for (reason, line) in [
        ("304 or 206", 2),
        ("tunnel", 3),
        ("not a GET", 4),
        ("2 lines: error", 5),
        ("over the limit", 6),
        ("malformed", 7),
    ] {
        assert!(
            notes
                .lines()
                .any(|note| note.contains(reason) && note.ends_with(&format!("line {line})"))),
            "{notes}"
        );
    }
    assert!(notes.contains("strip_query_terms off"));
}

#[test]
fn a_cut_archive_gives_what_it_holds_and_a_warning() {
    let whole =
        gzip(&(0..50_000).flat_map(|n| format!("{n} k{n} 5\n").into_bytes()).collect::<Vec<_>>());
    let (accesses, notes) = read_files(&[&whole[..whole.len() / 2]]).unwrap();
    assert!((10_000..50_000).contains(&accesses.len()) && notes.contains("cut short"), "{notes}");
}

#[test]
fn an_unknown_or_ambiguous_file_is_refused_by_cause() {
    let mixed = format!("{CLF}{SQUID}");
    let files: [(&[u8], &str); 10] = [
        (b"", "empty"),
        (b"1\0 \0a\0 \x005\0\n\0", "save it as UTF-8"),
        (b"hello there\n", "unknown format"),
        (b"1,a,5\n2,b,6\n", "no header"),
        (b"time,key\n1,a\n", "no size column"),
        (b"{\"url\": \"a\"}\n", "--field size="),
        (b"PK\x03\x04....", "zip archive"),
        (b"time,key,size\n01/02/2024 10:00,a,5\n", "line 2: the date"),
        (b"time;key;size\n1;a;1.500\n", "thousands separator"),
        (mixed.as_bytes(), "mixes two formats"),
    ];
    for (bytes, cause) in files {
        let error = read_files(&[bytes]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
