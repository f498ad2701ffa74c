//! `evictd cache hottest`.

use std::{
    collections::HashSet,
    io::{self, BufWriter, Write},
};

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{answer::answer, rows};
use crate::{
    cli::{
        args::{CacheOrFleet, Names},
        output::{Cell, Output, Row},
        units::Size,
    },
    client::Client,
    policy::Url,
    proto::*,
};

const DEFAULT_COUNT: u64 = 1000;
/// What no request line can hold as it is, beside all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ');

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    of: CacheOrFleet,
    /// The most keys; 0 is no limit [default: 1000, or no limit with --bytes]
    #[arg(long, alias = "limit", value_name = "COUNT")]
    count: Option<u64>,
    /// The most that the objects may add up to
    #[arg(long, value_name = "SIZE")]
    bytes: Option<Size>,
    /// Print this in place of all that comes before each key's path, as in https://shop.example
    #[arg(long, value_name = "URL")]
    base: Option<String>,
}

pub async fn run(client: &Client, args: Args, output: Output) -> anyhow::Result<()> {
    let Args { of: CacheOrFleet { names: Names { tenant, cache }, fleet }, count, bytes, base } =
        args;
    let mut request = ListHottestRequest {
        tenant,
        cache: if fleet.is_some() { String::new() } else { cache },
        fleet: fleet.unwrap_or_default(),
        max_keys: count.unwrap_or(if bytes.is_some() { 0 } else { DEFAULT_COUNT }),
        max_bytes: bytes.map_or(0, |Size(bytes)| bytes),
        offset: 0,
    };
    let (mut decisions, mut objects, mut seen) =
        (client.decisions(&request.tenant)?, Vec::new(), HashSet::new());
    loop {
        let page = answer(decisions.list_hottest(request.clone()).await)?;
        request.offset += page.objects.len() as u64;
        objects.extend(page.objects.into_iter().filter(|object| seen.insert(object.key.clone())));
        if !page.more {
            break;
        }
    }
    let keys = objects.iter().map(|object| rebased(&object.key, base.as_deref()));
    if !output.is_table() {
        let row = |(key, object): (Vec<u8>, &HotObject)| {
            Row(vec![("key", rows::key(&key)), ("size_bytes", Cell::Bytes(object.size_bytes))])
        };
        return Ok(output.list(&keys.zip(&objects).map(row).collect::<Vec<_>>())?);
    }
    let mut stdout = BufWriter::new(io::stdout().lock());
    keys.into_iter().try_for_each(|key| writeln!(stdout, "{}", as_argument(&key)))?;
    Ok(stdout.flush()?)
}

fn rebased(key: &[u8], base: Option<&str>) -> Vec<u8> {
    let Some(base) = base else { return key.into() };
    let end_of_path = memchr::memchr(b'?', key).unwrap_or(key.len());
    let uri = match Url::new(key).path.len() {
        0 => key,
        length => &key[end_of_path - length..],
    };
    [base.trim_end_matches('/').as_bytes(), b"/", uri.strip_prefix(b"/").unwrap_or(uri)].concat()
}

/// Clients choose keys. So `xargs` must read each as one word, and `curl` must not read it as an option.
fn as_argument(key: &[u8]) -> String {
    let text = percent_encode(key, ESCAPED).to_string();
    let text = text.strip_prefix('-').map_or(text.clone(), |rest| format!("%2D{rest}"));
    text.replace('\\', "\\\\").replace('\'', "\\'").replace('"', "\\\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_becomes_two_words_or_an_option() {
        assert_eq!(as_argument(b"http://a.example/x?y=1&z"), "http://a.example/x?y=1&z");
        assert_eq!(as_argument(b"-o/a b\n\xFF"), "%2Do/a%20b%0A%FF");
        assert_eq!(as_argument(br#"/it's"\"#), r#"/it\'s\"\\"#);
    }

    #[test]
    fn a_base_replaces_what_a_proxy_puts_before_the_path() {
        for key in ["httpbackend/x?y=/1", "https://a.example/x?y=/1", "/x?y=/1"] {
            assert_eq!(rebased(key.as_bytes(), Some("http://new/")), b"http://new/x?y=/1");
        }
    }
}
