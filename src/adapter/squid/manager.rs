//! Squid's own account of its stores, from the cache manager's `storedir` page.

use std::io;

use super::{AGENT, conf::Store};
use crate::adapter::http::{Connection, Request};

pub struct Report {
    pub used_bytes: u64,
    pub stores: Vec<Store>,
    pub workers: usize,
}

/// The first number after a colon, which is in KiB.
fn bytes(line: &str) -> Option<u64> {
    Some((line.split_once(':')?.1.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0) as u64)
}

impl Report {
    /// The inner error is the status with which Squid refused.
    pub fn fetch(connection: &mut Connection) -> io::Result<Result<Self, u16>> {
        // With collapsed_forwarding, Squid 5 would cache the page.
        let headers = [AGENT, (b"Cache-Control", b"no-cache, no-store")];
        let request = Request::new(
            "GET",
            b"/squid-internal-mgr/storedir",
            connection.address().as_bytes(),
            &headers,
        );
        let response = connection.send(request)?;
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
