//! Squid's own account of its stores, from the cache manager's `storedir` page.

use std::io;

use crate::adapter::http::{Connection, Request};

pub struct Stores {
    pub used_bytes: u64,
    pub most_bytes: u64,
    /// The type of each `cache_dir`.
    pub kinds: Vec<String>,
    pub workers: usize,
}

impl Stores {
    /// The inner error is the status with which Squid refused.
    pub fn fetch(connection: &mut Connection) -> io::Result<Result<Self, u16>> {
        let request = Request::new(
            "GET",
            b"/squid-internal-mgr/storedir",
            connection.address().as_bytes(),
            &[],
        );
        let response = connection.send(request)?;
        Ok(Self::parse(&String::from_utf8_lossy(&response.body)).ok_or(response.status))
    }

    fn parse(page: &str) -> Option<Self> {
        let bytes = |name: &str| {
            let (_, value) = page.lines().find(|line| line.starts_with(name))?.split_once(':')?;
            Some((value.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0) as u64)
        };
        let directories = page.lines().filter(|line| line.starts_with("Store Directory #"));
        Some(Self {
            used_bytes: bytes("Current Store Swap Size")?,
            most_bytes: bytes("Maximum Swap Size")?,
            kinds: directories
                .filter_map(|line| Some(line.split(['(', ')']).nth(1)?.to_owned()))
                .collect(),
            workers: page.lines().filter(|line| line.starts_with("by kid")).count().max(1),
        })
    }
}
