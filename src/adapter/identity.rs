//! How a proxy tells the adapter's requests from its clients'.

use std::net::Ipv4Addr;

/// The start of a probe's path. A proxy may replace the host, so the path marks it too.
pub(super) const PROBE_PATH: &str = "/evictd-check-";
/// The adapter connects from this address, and the printed rules trust no other. A client cannot have
/// it, and a proxy on the same host uses 127.0.0.1.
pub(super) const OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 69, 86, 68);

/// The printed lines keep requests with this header out of the logs.
pub const AGENT: (&[u8], &[u8]) = (b"User-Agent", b"evictd");
