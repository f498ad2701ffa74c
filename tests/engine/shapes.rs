//! The same four requests, as each product logs them and as people pack them.

use std::{io::Write, path::Path};

use evictd::internals::*;

use crate::support::{Run, evictd, shared};

/// Seconds, method, host, path, status, size and cache status.
const REQUESTS: [(u64, &str, &str, &str, u16, u64, &str); 4] = [
    (0, "GET", "a.example", "/x.png?v=1", 200, 4100, "MISS"),
    (1, "GET", "b.example", "/x.png?v=1", 200, 930, "MISS"),
    (2, "POST", "a.example", "/cart?v=1", 200, 31, "MISS"),
    (3, "GET", "a.example", "/x.png?v=1", 304, 0, "HIT"),
];

/// Writes the requests with a template. A line before `---` is a header.
fn log(template: &str) -> String {
    let (header, template) = template
        .split_once("\n---")
        .map(|(header, rest)| (format!("{header}\n"), rest))
        .unwrap_or((String::new(), template));
    let line = |(second, method, host, path, status, size, cache): (
        u64,
        &str,
        &str,
        &str,
        u16,
        u64,
        &str,
    )| {
        let values = [
            ("@CLF", format!("14/Nov/2023:22:13:2{second} +0000")),
            ("@ISO", format!("2023-11-14T22:13:2{second}Z")),
            ("@DAY", format!("22:13:2{second}")),
            ("@UNIX", format!("170000000{second}")),
            ("@REQ", format!("{method} {path} HTTP/1.1")),
            ("@METHOD", method.into()),
            ("@HOST", host.into()),
            ("@PATH", path.into()),
            ("@STEM", path.replace("?v=1", "")),
            ("@STATUS", status.to_string()),
            ("@SIZE", size.to_string()),
            ("@CACHE", cache.into()),
        ];
        values.iter().fold(template.to_owned(), |line, (name, value)| line.replace(name, value))
            + "\n"
    };
    header + &REQUESTS.map(line).concat()
}

fn read_path(path: &Path, options: ReadOptions) -> Result<Vec<(u64, String, u64)>, TraceError> {
    let mut accesses = Vec::new();
    Logs::new(vec![path.into()], options).read(&mut |event| {
        let key = String::from_utf8_lossy(event.key).replace("https://", "").replace(":443", "");
        accesses.push((
            event.time_ms.saturating_sub(1_700_000_000_000) / 1000,
            key,
            event.size_bytes,
        ));
        true
    })?;
    Ok(accesses)
}

#[track_caller]
fn reads_right(bytes: impl AsRef<[u8]>, options: ReadOptions) {
    let (file, text) =
        (tempfile::NamedTempFile::new().unwrap(), String::from_utf8_lossy(bytes.as_ref()));
    std::fs::write(&file, &bytes).unwrap();
    let expected = [(0, "a", 4100), (1, "b", 930), (3, "a", 4100)]
        .map(|(at, host, size)| (at, format!("{host}.example/x.png?v=1"), size));
    assert_eq!(
        read_path(file.path(), options).map_err(|error| error.to_string()),
        Ok(expected.into()),
        "{text}"
    );
}

const VHOST: &str = r#"@HOST:443 192.0.2.1 - - [@CLF] "@REQ" @STATUS @SIZE "-" "agent (x, y)""#;
const SQUID: &str = "@UNIX.000     12 192.0.2.1 TCP_@CACHE/@STATUS @SIZE @METHOD https://@HOST@PATH - HIER_DIRECT/192.0.2.9 image/png";
const JSON: &str = r#"{"t":"@ISO","req":{"verb":"@METHOD","host":"@HOST","uri":"@PATH","size":77},"resp":{"code":@STATUS,"bytes":@SIZE},"referer_url":"/r"}"#;

#[test]
fn the_usual_formats_are_detected() {
    let templates = [
        VHOST,
        SQUID,
        JSON,
        r#"client.example - bob.smith [@ISO] "@REQ" @STATUS @SIZE "https://r.example/" "agent" "@HOST" @CACHE 0.012"#,
        r#"192.0.2.1 - - [@CLF] @STATUS "@REQ" @SIZE rt=0.01 host=@HOST cache=@CACHE"#,
        r#"2001:db8::1 - - [@CLF] @HOST "@REQ" @STATUS @STATUS @SIZE"#,
        r#"[@ISO] "@REQ" @STATUS - via_upstream - "-" 55 @SIZE 12 11 "-" "agent" "id" "@HOST" "192.0.2.9:80" outbound"#,
        r#"lb haproxy[1]: 192.0.2.1:5000 [14/Nov/2023:@DAY.120] in pool/s 0/0/1/8/9 @STATUS @SIZE - - ---- 1/1/0/0/0 0/0 {@HOST} "@REQ""#,
        r#"h2 @ISO app/x/1 192.0.2.1:3 192.0.2.9:80 0.000 0.012 0.000 @STATUS @STATUS 55 @SIZE "@METHOD https://@HOST:443@PATH HTTP/2.0" "agent" - -"#,
        r#"owner @HOST [@CLF] 192.0.2.1 - ID REST.@METHOD.OBJECT x "@REQ" @STATUS - @SIZE - 12 1 "-" "agent" -"#,
        r#"[@CLF] @CACHE - @STATUS - @METHOD https @HOST "@PATH" [Client 192.0.2.1] [Length @SIZE] [Gzip 2.1] "agent (x)" "-""#,
        "2023-11-14 @DAY 12 192.0.2.1 5000 TCP_@CACHE/@STATUS @SIZE @METHOD https://@HOST@PATH 1.1 - HIER_NONE/- -",
        r#"ts=@ISO method=@METHOD host=@HOST path="@PATH" status=@STATUS bytes=@SIZE"#,
        r#"{"DownstreamContentSize":@SIZE,"DownstreamStatus":@STATUS,"RequestContentSize":5,"RequestHost":"@HOST","RequestMethod":"@METHOD","RequestPath":"@PATH","StartUTC":"@ISO"}"#,
        r#"{"timestamp":"2023-11-14T@DAY+0000","host":"@HOST","url":"@PATH","request_method":"@METHOD","response_state":"@CACHE-CLUSTER","response_status":@STATUS,"response_body_size":@SIZE}"#,
        r#"{"EdgeStartTimestamp":@UNIX000000000,"ClientRequestBytes":9,"ClientRequestHost":"@HOST","ClientRequestMethod":"@METHOD","ClientRequestURI":"@PATH","EdgeResponseBytes":@SIZE,"EdgeResponseStatus":@STATUS}"#,
        r#"{"request_time":"0.012","msec":"@UNIX.000","uri":"@STEM","args":"v=1","http_host":"@HOST","request_method":"@METHOD","request_length":"80","upstream_status":"200","status":"@STATUS","bytes_sent":"@SIZE"}"#,
        r#"{"reqTimeSec":"@UNIX.5","bytes":"@SIZE","statusCode":"@STATUS","reqHost":"@HOST","reqMethod":"@METHOD","reqPath":"x.png","queryStr":"v=1"}"#,
        r#"{"_id":"k@UNIX","_source":{"time":"@ISO","host":"@HOST","method":"@METHOD","uri":"@PATH","status":@STATUS,"bytes":@SIZE}}"#,
        r#"{"timestamp":"@ISO","httpRequest":{"requestMethod":"@METHOD","requestUrl":"https://@HOST@PATH","requestSize":"9","status":@STATUS,"responseSize":"@SIZE"}}"#,
        "time:[@CLF]\thost:192.0.2.@SIZE\tvhost:@HOST\treq:@REQ\tstatus:@STATUS\tsize:@SIZE",
        "@CACHE|@STATUS|@UNIX000|@SIZE|4711|@METHOD|https://@HOST@PATH|DE",
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem cs-uri-query cs-host sc-status sc-substatus cs-bytes sc-bytes\n---2023-11-14 @DAY @METHOD @STEM v=1 @HOST @STATUS 0 55 @SIZE",
        "id;Date;Time;Method;Domain;Request URI;HTTP Status;Bytes sent;request_time\n---1;2023-11-14;@DAY;@METHOD;@HOST;@PATH;@STATUS;@SIZE;0,5",
    ];
    templates.into_iter().for_each(|template| reads_right(log(template), ReadOptions::default()));
}

#[test]
fn wrappers_are_peeled_from_any_format() {
    let prefixes = [
        "Nov 14 @DAY gw squid[7]: ",
        "<134>1 @ISO gw nginx 7 - - ",
        "@ISO gw nginx: ",
        "@ISO stdout F ",
        "web-1  | ",
        "web_1 | @ISO ",
    ];
    for inner in [VHOST, SQUID, JSON] {
        prefixes.iter().for_each(|prefix| {
            reads_right(log(&format!("{prefix}{inner}")), ReadOptions::default())
        });
        let docker = format!(
            r#"{{"log":"{}\n","stream":"stdout","time":"@ISO"}}"#,
            inner.replace('"', "\\\"")
        );
        reads_right(log(&docker), ReadOptions::default());
        reads_right(log(&docker.replace(r#""log""#, r#""line""#)), ReadOptions::default());
    }
    let (front, back) = SQUID.split_at(30);
    reads_right(
        log(&format!("@ISO stdout P {front}\n@ISO stdout F {back}")),
        ReadOptions::default(),
    );
}

#[test]
fn a_line_may_hold_many_records() {
    let records = log(JSON).trim_end().replace('\n', ",");
    for batch in [r#"{"records":[@]}"#, "[@]", r#"{"took":3,"hits":{"hits":[@]}}"#] {
        reads_right(batch.replace('@', &records) + "\n", ReadOptions::default());
    }
}

#[test]
fn a_column_that_could_be_two_things_is_refused_by_name_and_a_guess_is_said_aloud() {
    let said = |template: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, log(template)).unwrap();
        let output = evictd("simulate --policy lru").arg(file.path()).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let cases = [
        (
            r#"{"url":"@HOST@PATH","inner_size":7,"outer_size":@SIZE}"#,
            false,
            r#""inner_size" and "outer_size""#,
        ),
        ("@UNIX,@STATUS,1@SIZE,@SIZE,https://@HOST@PATH", false, "columns 3 and 4"),
        (
            r#"{"url":"@HOST@PATH","outer_size":@SIZE}"#,
            true,
            r#"a guess that "outer_size" is the size"#,
        ),
    ];
    for (template, is_read, part) in cases {
        let (succeeds, notes) = said(template);
        assert!(succeeds == is_read && notes.contains(part), "{notes}");
    }
}

#[test]
fn a_layout_or_named_fields_get_through_the_rest() {
    let layouts = [
        (
            "log_format odd '$body_bytes_sent|$status|$time_local|'\n '$request_method|$host$request_uri';",
            "@SIZE|@STATUS|@CLF|@METHOD|@HOST@PATH",
        ),
        (
            r#"$upstream_addr $request_length $msec "$request" ${status} $bytes_sent $scheme://$host"#,
            r#"a:1, b:2 55 @UNIX.5 "@REQ" @STATUS @SIZE https://@HOST"#,
        ),
        (
            "logformat mine %6tr %>st %<st %ts.%03tu %Ss/%03>Hs %[un %rm %ru",
            "    12 55 @SIZE @UNIX.000 TCP_@CACHE/@STATUS - @METHOD @HOST@PATH",
        ),
        (
            r#"%I %{Host}i %t \"%m %U%q\" %>s %O %{Varnish:handling}x"#,
            r#"55 @HOST [@CLF] "@METHOD @PATH" @STATUS @SIZE @CACHE"#,
        ),
        ("%{%d.%m.%Y %H:%M:%S}t;%v;%r;%s;%b", "14.11.2023 @DAY;@HOST;@REQ;@STATUS;@SIZE"),
    ];
    for (layout, template) in layouts {
        reads_right(
            log(template),
            ReadOptions { layout: Some(layout.parse().unwrap()), ..Default::default() },
        );
    }
    let choices = [
        ("time=1 size=3 key=5 host=4 status=6", "@UNIX,55,@SIZE,@HOST,@PATH,@STATUS,@METHOD"),
        ("time=1 size=3 key=4 status=5", "@UNIX 55 @SIZE @HOST@PATH @STATUS @METHOD"),
        (
            "key=wo size=viel status=wie",
            "wann,wo,viel,wie,was\n---@ISO,@HOST@PATH,@SIZE,@STATUS,@METHOD",
        ),
        (
            "key=a.b size=a.c status=d",
            r#"{"a":{"b":"@HOST@PATH","c":@SIZE},"d":@STATUS,"e":"@METHOD","f":@UNIX}"#,
        ),
    ];
    for (fields, template) in choices {
        let fields = fields.split(' ').map(|field| field.parse().unwrap()).collect();
        reads_right(log(template), ReadOptions { fields, ..Default::default() });
    }
}

#[test]
fn archives_and_folders_are_read_whole_and_overlapping_logs_are_merged() {
    let text = log(VHOST);
    let server = |lines: [usize; 2]| {
        lines.map(|at| text.split_inclusive('\n').nth(at).unwrap()).concat().into_bytes()
    };
    let mut packed = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
    packed.write_all(&server([0, 3])).unwrap();
    let stray = br#"2023/11/14 22:13:20 [error] 7#7: *1 failed, request: "GET / HTTP/1.1" 200 5"#;
    let members = [
        ("two/access.log", server([1, 2])),
        ("one.bz2", packed.finish().unwrap()),
        ("error.log", stray.into()),
        ("README", b"Some logs.\n".into()),
    ];
    let (folder, mut tar) = (tempfile::tempdir().unwrap(), tar::Builder::new(Vec::new()));
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    std::fs::create_dir(folder.path().join("two")).unwrap();
    for (name, bytes) in &members {
        std::fs::write(folder.path().join(name), bytes).unwrap();
        tar.append_path_with_name(folder.path().join(name), name).unwrap();
        zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    reads_right(
        zstd::encode_all(&tar.into_inner().unwrap()[..], 1).unwrap(),
        ReadOptions::default(),
    );
    reads_right(zip.finish().unwrap().into_inner(), ReadOptions::default());
    let notes = String::from_utf8(
        evictd("simulate --policy lru").arg(folder.path()).output().unwrap().stderr,
    )
    .unwrap();
    for part in [
        "error.log: by its name",
        "README",
        "were merged",
        "key=a.example:443/x.png?v=1 size=4100",
        "3 requests for 2 objects",
    ] {
        assert!(notes.contains(part), "{notes}");
    }
}

#[test]
fn a_range_is_an_object_of_its_own_until_the_whole_size_is_known() {
    let line = |(status, size, range)| {
        format!(
            "c - - [14/Nov/2023:22:13:20 +0000] \"GET /v HTTP/1.1\" {status} {size} \"{range}\"\n"
        )
    };
    let lines =
        [(206, 10, "bytes=0-9"), (206, 5, "bytes=10-14"), (200, 15, "-"), (206, 10, "bytes=0-9")];
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, lines.map(line).concat()).unwrap();
    let expected = [("/v#bytes=0-9", 10), ("/v#bytes=10-14", 5), ("/v", 15), ("/v", 15)]
        .map(|(key, size)| (0, key.into(), size));
    assert_eq!(read_path(file.path(), ReadOptions::default()).unwrap(), expected);
}

#[test]
#[ignore = "needs the reference data"]
fn the_counts_are_right_on_reference_data() {
    let folder = shared("logs/shapes");
    let expected: serde_json::Value =
        serde_json::from_slice(&std::fs::read(folder.join("expected.json")).unwrap()).unwrap();
    for (name, expected) in expected.as_object().unwrap() {
        let flags =
            expected["flags"].as_array().into_iter().flatten().map(|flag| flag.as_str().unwrap());
        let row = &evictd("simulate --policy lru --capacity 1GiB")
            .arg(folder.join(name))
            .args(flags)
            .json()[0];
        let counts = ["requests", "requested_bytes", "objects"].map(|field| &row[field]);
        assert_eq!(
            counts,
            ["requests", "bytes_requested", "objects"].map(|field| &expected[field]),
            "{name}"
        );
        assert!(
            row["hit_ratio"].as_f64().unwrap()
                <= expected["most_hit_ratio"].as_f64().unwrap_or(1.0),
            "{name}"
        );
    }
}
