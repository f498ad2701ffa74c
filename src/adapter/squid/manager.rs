//! Squid's own account of its stores and its requests, from the cache manager's pages.

use std::io;

use crate::{
    adapter::{
        bytes::contains,
        http::{Connection, Request, Response},
        identity::AGENT,
    },
    proxy::squid::Store,
    trace::{Fields, thousandths},
};

pub struct Report {
    pub used_bytes: u64,
    pub stores: Vec<Store>,
    pub workers: usize,
}

/// The first number after a colon, which is in KiB.
fn bytes(line: &str) -> Option<u64> {
    Some((line.split_once(':')?.1.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0) as u64)
}

fn page(connection: &mut Connection, name: &str) -> io::Result<Response> {
    // With collapsed_forwarding, Squid 5 would cache the page.
    let headers = [AGENT, (b"Cache-Control", b"no-cache, no-store")];
    let target = format!("/squid-internal-mgr/{name}");
    connection.send(Request::new(
        "GET",
        target.as_bytes(),
        connection.address().as_bytes(),
        &headers,
    ))
}

/// The URLs of the requests that began before a time and have not ended. `None` if Squid will not say.
pub fn requests_before(
    connection: &mut Connection,
    time_ms: u64,
) -> io::Result<Option<Vec<Vec<u8>>>> {
    let Response { status: 200, body, .. } = page(connection, "active_requests")? else {
        return Ok(None);
    };
    let (mut urls, mut url) = (Vec::new(), &b""[..]);
    for line in body.split(|&byte| byte == b'\n') {
        if let Some(uri) = line.strip_prefix(b"uri ") {
            url = uri;
        } else if let Some(start) = line.strip_prefix(b"start ")
            && Fields::new(start)
                .next()
                .and_then(thousandths)
                .is_none_or(|start_ms| start_ms <= time_ms)
        {
            urls.push(url.to_vec());
        }
    }
    Ok(Some(urls))
}

pub fn is_rebuilding_rock(connection: &mut Connection) -> io::Result<bool> {
    Ok(contains(&page(connection, "events")?.body, "Rock::Rebuild"))
}

impl Report {
    /// The inner error is the status with which Squid refused.
    pub fn fetch(connection: &mut Connection) -> io::Result<Result<Self, u16>> {
        let response = page(connection, "storedir")?;
        Ok(Self::parse(&String::from_utf8_lossy(&response.body)).ok_or(response.status))
    }

    fn parse(page: &str) -> Option<Self> {
        let figure =
            |text: &str, name: &str| bytes(text.lines().find(|line| line.starts_with(name))?);
        let store = |section: &str| {
            let (kind, path) = section.lines().next()?.split_once('(')?.1.split_once("): ")?;
            Some(Store::new(kind, path, figure(section, "Maximum Size")?))
        };
        Some(Self {
            used_bytes: figure(page, "Current Store Swap Size")?,
            stores: page.split("Store Directory #").skip(1).filter_map(store).collect(),
            workers: page.lines().filter(|line| line.starts_with("by kid")).count().max(1),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recorded_report_gives_the_stores() {
        let report =
            Report::parse(include_str!("../../../tests/fixtures/recorded/squid-storedir.txt"))
                .unwrap();
        assert_eq!((report.used_bytes, report.workers), (12 << 10, 1));
        let [store] = &report.stores[..] else { panic!("there is one store") };
        assert_eq!((store.kind.as_str(), store.bytes), ("ufs", 10 << 20));
        assert!(store.path.ends_with("recorded/squid"));
    }
}
