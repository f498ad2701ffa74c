//! Requests with which `--check` tries Squid out. None of them reaches a site's origin.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpListener},
    time::Duration,
};

use anyhow::{Context, bail, ensure};

use super::{
    Squid,
    directory::Directory,
    follower::key_of,
    purge,
    store_log::{Action, Line},
};
use crate::{
    adapter::{
        bytes::contains,
        http::{Connection, Request},
        identity::PROBE_PATH,
        tail::Tail,
    },
    base::now_ms,
    proxy::PROBE_HOST,
    trace::feeds,
};

pub struct Probe {
    /// Part of every probe's URL.
    name: String,
}

impl Probe {
    pub fn new() -> Self {
        Self { name: format!("{PROBE_PATH}{}-{}", now_ms(), std::process::id()) }
    }

    fn url(&self, host: &str) -> String {
        format!("http://{host}{}?query", self.name)
    }

    fn get(
        &self,
        connection: &mut Connection,
        host: &str,
        headers: &[(&[u8], &[u8])],
    ) -> io::Result<u16> {
        Ok(connection
            .send(Request::new("GET", self.url(host).as_bytes(), host.as_bytes(), headers))?
            .status)
    }

    fn purge_at(&self, connection: &mut Connection, host: &str) -> io::Result<u16> {
        Ok(connection.send(purge::by_headers(self.url(host).as_bytes(), None))?.status)
    }

    fn invalidate(&self, squid: &mut Squid, host: &str) -> io::Result<u16> {
        Ok(squid.purges.send(purge::invalidation(self.url(host).as_bytes(), None, false))?.status)
    }

    /// Purges what is not there.
    pub fn purge(&self, squid: &mut Squid) -> anyhow::Result<()> {
        if squid.is_rock() && self.invalidate(squid, PROBE_HOST)? == 504 {
            return Ok(());
        }
        let own = self.purge_at(&mut squid.purges, PROBE_HOST)?;
        ensure!(
            !squid.is_rock() || !matches!(own, 200 | 404),
            "Squid does not end the adapter's EVICTD request with 504; use the lines from --print-config, and keep such requests from ICAP and eCAP"
        );
        if matches!(own, 200 | 404) {
            return Ok(());
        }
        let has_lines = squid
            .conf
            .as_ref()
            .map(|conf| conf.all("http_access").any(|rule| rule == ["allow", "evictd_adapter"]));
        let earlier = "move the lines from --print-config before it, and reload Squid";
        match (own, has_lines) {
            (401 | 407, _) => bail!(
                "PURGE is denied with {own}, since an earlier http_access rule asks for a password; {earlier}"
            ),
            (403, Some(true)) => bail!(
                "PURGE is denied by an http_access rule that comes before evictd's; {earlier}"
            ),
            (403, _) => bail!(
                "PURGE is denied; add the lines that --print-config gives without --observe, and reload Squid"
            ),
            _ => bail!(
                "PURGE is answered with {own}; point --proxy at a plain http_port, such as `http_port 127.0.0.1:3127`"
            ),
        }
    }

    /// Squid answers this by itself, with 504 or 403, and logs it either way.
    pub fn ask_for_nothing(&self, squid: &mut Squid) -> io::Result<u16> {
        self.get(&mut squid.purges, PROBE_HOST, &[(b"Cache-Control", b"only-if-cached")])
    }

    pub fn find_in_access_log(&self, log: &mut Tail) -> anyhow::Result<()> {
        let name = &self.name[1..];
        let line = log.wait_for(|line| contains(line, name).then(|| line.to_vec()))?;
        let line = line.context("a request did not show up in --access-log; add the lines from --print-config before your own access_log lines, and reload Squid")?;
        let served = feeds::squid(&line).context(
            "its format is not the adapter's; use the logformat line from --print-config",
        )?;
        ensure!(
            contains(&line, " squid:"),
            "it is not in the format that --print-config gives; print the lines again"
        );
        ensure!(
            contains(&key_of(&served), "?query"),
            "it lacks query strings; print the lines again"
        );
        Ok(())
    }

    pub fn find_in_store_log(&self, log: &mut Tail) -> anyhow::Result<()> {
        let found = log.wait_for(|line| contains(line, &self.name).then_some(()))?;
        found.context("a request did not show up in --store-log; use the cache_store_log line from --print-config, and reload Squid")
    }

    /// Has Squid store a reply from an origin of the check's own, and purges it again.
    ///
    /// The inner error says why that could not be tried.
    pub fn store_and_remove(&self, squid: &mut Squid) -> anyhow::Result<Result<(), &'static str>> {
        let Some(conf) = &squid.conf else {
            return Ok(Err("Squid's configuration cannot be read; pass --squid-conf"));
        };
        let is_reverse = conf
            .port_options(squid.port())
            .is_some_and(|options| options.iter().any(|o| o == "accel"));
        if is_reverse || conf.has("cache_peer") {
            return Ok(Err("Squid would send a test request on to a peer or an origin"));
        }
        if squid.worker.is_some() {
            return Ok(Err("a test request could reach any worker"));
        }
        let (mut log, directories) = (Tail::open(&squid.store_log())?, squid.cache_dirs()?);
        let host = serve_once()?;
        if self.get(&mut squid.manager, &host, &[])? != 200 {
            return Ok(Err("Squid's rules keep it from an origin on this host"));
        }
        let place = |action| {
            move |text: &[u8]| Line::parse(text).filter(|line| line.action == action)?.place
        };
        let stored = log.wait_for(|text| {
            if contains(text, &self.name) { place(Action::SwapOut)(text) } else { None }
        })?;
        let Some((number, file)) = stored else {
            self.purge_at(&mut squid.purges, &host)?;
            return Ok(Err("Squid's rules or size limits kept a test object off the disk"));
        };
        let read =
            directories.get(number).map(|directory| directory.read(file)).transpose()?.flatten();
        if let Some(rock) = directories.get(number).and_then(Directory::rock) {
            (0..2).try_for_each(|_| self.invalidate(squid, &host).map(drop))?;
            let read = read.context("what Squid stored is not in its rock store's table, which must be laid out differently; use an aufs cache_dir")?;
            let is_left =
                rock.anchor(file).is_some_and(|anchor| anchor.store_key == read.store_key);
            ensure!(
                !is_left,
                "this Squid does not free a rock store's entries on request; use an aufs cache_dir"
            );
            return Ok(Ok(()));
        }
        self.purge_at(&mut squid.purges, &host)?;
        ensure!(
            read.is_some_and(|read| contains(&read.unit.key, &self.name)),
            "what Squid stored is not where --cache-dir says; give each cache_dir, in Squid's order"
        );
        let released = log
            .wait_for(|text| place(Action::Release)(text).filter(|&place| Some(place) == stored))?;
        released.context("a PURGE did not release a test object; keep store_id and url_rewrite helpers from the adapter's requests, as --print-config does").map(Ok).map(|found| found.map(drop))
    }
}

/// Starts an origin that answers one request, and returns its address.
fn serve_once() -> io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?.to_string();
    std::thread::Builder::new().spawn(move || {
        let (mut stream, _) = listener.accept()?;
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        let _request = stream.read(&mut [0; 16 << 10])?;
        let date = jiff::Timestamp::now().strftime("%a, %d %b %Y %H:%M:%S GMT");
        write!(stream, "HTTP/1.1 200 OK\r\nDate: {date}\r\nCache-Control: max-age=600\r\nContent-Length: 4096\r\nConnection: close\r\n\r\n{:4096}", "")
    })?;
    Ok(address)
}
