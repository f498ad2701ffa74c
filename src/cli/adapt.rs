//! `evictd adapt`.

use std::{path::PathBuf, str::FromStr, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use clap::value_parser;

use super::{
    args::{Connection, Names, Settings},
    directory,
    output::{Cell, Output, Row, say},
    process::{LogFormat, start_logging, stop_signal},
    units::Size,
};
use crate::{
    adapter::{
        Apache, CheckResult, Finding, Mode, Plan, Setup, Supervisor,
        nginx::{self, Nginx},
        squid::{self, Squid},
        varnish::Varnish,
    },
    cache::MAX_SIZE_BYTES,
    client::{self, Client},
    proto::{CacheConfig, Eviction, ListCachesRequest},
    proxy::apache,
    tenants::CacheId,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    proxy: Which,
}

#[derive(clap::Subcommand)]
enum Which {
    /// Follow Squid's logs, and evict by PURGE
    Squid {
        /// Squid's http_port
        #[arg(
            long,
            env = "EVICTD_PROXY",
            default_value = "127.0.0.1:3128",
            value_name = "HOST:PORT"
        )]
        proxy: String,
        /// The access log in the adapter's format
        #[arg(long, default_value = "/var/log/squid/evictd.log", value_name = "FILE")]
        access_log: PathBuf,
        /// The cache_store_log [default: Squid's, or /var/log/squid/store.log]
        #[arg(long, value_name = "FILE")]
        store_log: Option<PathBuf>,
        /// Each cache_dir [default: Squid's, or /var/spool/squid]
        #[arg(long, value_name = "DIR")]
        cache_dir: Vec<PathBuf>,
        /// Squid's cache_swap_low, where its own eviction starts [default: Squid's, or 90]
        #[arg(long, value_parser = value_parser!(u8).range(1..=100), value_name = "PERCENT")]
        swap_low: Option<u8>,
        /// Squid's configuration [default: that of the Squid on the port of --proxy]
        #[arg(long, value_name = "FILE")]
        squid_conf: Option<PathBuf>,
        #[command(flatten)]
        common: Common,
    },
    /// Watch nginx's cache directories, and evict through its purge module or by deleting files
    Nginx {
        /// The directory of proxy_cache_path, fastcgi_cache_path or the like; repeat it for a cache for each zone
        #[arg(long, env = "EVICTD_CACHE_DIR", default_value = nginx::DEFAULT_CACHE_DIR, value_name = "DIR")]
        cache_dir: Vec<PathBuf>,
        /// Take all of nginx's zones in place of --cache-dir, each as the cache CACHE-ZONE
        #[arg(long, env = "EVICTD_ALL_ZONES")]
        all_zones: bool,
        /// With --print-config: nginx has the purge module, though no load_module line shows it
        #[arg(long)]
        purge_module: bool,
        /// The zone's access log, which HR and BHR come from [default: one in nginx's configuration that will do]
        #[arg(long, value_name = "FILE")]
        access_log: Option<PathBuf>,
        /// The zone's levels [default: nginx's]
        #[arg(long, value_delimiter = ':', value_parser = value_parser!(u8).range(1..=2))]
        levels: Option<Vec<u8>>,
        /// nginx's configuration [default: that of the running nginx]
        #[arg(long, value_name = "FILE")]
        nginx_conf: Option<PathBuf>,
        #[command(flatten)]
        common: Common,
    },
    /// Follow Varnish's shared log, and evict through a little VCL
    Varnish {
        /// varnishd's -a
        #[arg(
            long,
            env = "EVICTD_PROXY",
            default_value = "127.0.0.1:6081",
            value_name = "HOST:PORT"
        )]
        proxy: String,
        /// varnishd's -n
        #[arg(long, value_name = "NAME")]
        instance: Option<String>,
        /// The name of the storage to manage [default: all but Transient]
        #[arg(long, value_name = "NAME")]
        storage: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Watch the files of Apache's mod_cache_disk, and evict by deleting them
    Apache {
        /// Apache's CacheRoot [default: that of its configuration]
        #[arg(long, env = "EVICTD_CACHE_DIR", value_name = "DIR")]
        cache_dir: Option<PathBuf>,
        /// Apache's configuration [default: that of the running Apache]
        #[arg(long, value_name = "FILE")]
        apache_conf: Option<PathBuf>,
        /// Leave this much of the disk free, in place of a capacity or beside one
        #[arg(long, value_name = "SIZE")]
        min_free: Option<Size>,
        #[command(flatten)]
        common: Common,
    },
    /// Watch any directory that a program caches files in, and evict by deleting them
    Dir {
        /// The directory
        #[arg(long, env = "EVICTD_CACHE_DIR", value_name = "DIR")]
        cache_dir: PathBuf,
        #[command(flatten)]
        flags: directory::Args,
        /// With --claim, do not ask
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Common {
    /// The space that the proxy may use, a little below its own limit; or auto, for all that this allows
    #[arg(long, env = "EVICTD_CAPACITY", value_name = "SIZE")]
    capacity: Option<Capacity>,
    #[command(flatten)]
    names: Names,
    /// Print the lines that the proxy's configuration needs, and exit
    #[arg(long, conflicts_with = "check")]
    print_config: bool,
    /// Test the running proxy, name what is wrong, and exit
    #[arg(long)]
    check: bool,
    /// Change nothing: only measure, and estimate what could be gained
    #[arg(long)]
    observe: bool,
    /// Serve the adapter's own /metrics and /healthz here
    #[arg(long, env = "EVICTD_ADAPTER_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<String>,
    /// Exit on taking more memory than this, before a limit that is shared with the proxy is reached
    #[arg(long, env = "EVICTD_ADAPTER_MAX_MEMORY", value_name = "SIZE")]
    max_memory: Option<Size>,
    /// How to write logs [default: text on a terminal, else json]
    #[arg(long, env = "EVICTD_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy)]
pub enum Capacity {
    Auto,
    Bytes(u64),
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("auto") {
            true => Ok(Self::Auto),
            false => text
                .parse()
                .map(|Size(bytes)| Self::Bytes(bytes))
                .map_err(|error| error + ", or auto"),
        }
    }
}

/// What `--print-config` sizes a new store for when it is given no size.
const EXAMPLE_BYTES: u64 = 1 << 30;
const SERVICE_ANSWERS_WITHIN: Duration = Duration::from_secs(10);

impl Common {
    fn mode(&self) -> Mode {
        if self.observe { Mode::Observe } else { Mode::Steer }
    }

    fn capacity_bytes(&self) -> Option<u64> {
        self.capacity?.bytes()
    }
}

impl Capacity {
    /// `None` is whatever the proxy's limit allows.
    pub fn bytes(self) -> Option<u64> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }
}

pub fn plan(
    names: &Names,
    settings: &Settings,
    mode: Mode,
    capacity_bytes: Option<u64>,
) -> anyhow::Result<Plan> {
    let CacheId { tenant, cache } = CacheId::new(&names.tenant, &names.cache)?;
    // With `auto` any floors may fit, and those that do not will shrink.
    let mut config = CacheConfig {
        capacity_bytes: capacity_bytes.unwrap_or(MAX_SIZE_BYTES),
        ..CacheConfig::default()
    };
    settings.apply(&mut config)?;
    super::args::definition(&config)?;
    ensure!(
        config.eviction() != Eviction::OnRequest,
        "an adapter evicts inline, or not at all while it observes, so leave out --eviction"
    );
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    Ok(Plan {
        tenant,
        cache,
        writer_id: client::new_writer_id(),
        host: host.trim().into(),
        mode,
        capacity_bytes,
        config,
        given: settings.given().into_iter().map(|(_, field)| field).collect(),
    })
}

impl Which {
    fn common(&self) -> &Common {
        match self {
            Self::Squid { common, .. }
            | Self::Nginx { common, .. }
            | Self::Varnish { common, .. }
            | Self::Apache { common, .. }
            | Self::Dir { common, .. } => common,
        }
    }

    /// With `--min-free` it follows the disk, and a size that is given is only its most.
    fn capacity(&self) -> Option<Capacity> {
        match self {
            Self::Apache { min_free: Some(_), .. } => Some(Capacity::Auto),
            Self::Dir { flags, .. } if flags.min_free.is_some() => Some(Capacity::Auto),
            _ => self.common().capacity,
        }
    }

    /// Reads the proxy's configuration as it is now.
    fn read(&self) -> anyhow::Result<Box<dyn Setup>> {
        let mode = self.common().mode();
        Ok(match self {
            Self::Squid {
                proxy, access_log, store_log, cache_dir, swap_low, squid_conf, ..
            } => Box::new(Squid::new(squid::Options {
                mode,
                address: proxy.clone(),
                access_log: access_log.clone(),
                store_log: store_log.clone(),
                cache_dirs: cache_dir.clone(),
                swap_low_percent: *swap_low,
                conf: squid_conf.clone(),
            })?),
            Self::Nginx {
                cache_dir,
                all_zones,
                purge_module,
                access_log,
                levels,
                nginx_conf,
                ..
            } => {
                ensure!(
                    levels.as_ref().is_none_or(|levels| levels.len() <= 3),
                    "--levels takes up to three numbers, such as 1:2"
                );
                Box::new(Nginx::new(nginx::Options {
                    mode,
                    cache_dirs: (!all_zones).then(|| cache_dir.clone()),
                    access_log: access_log.clone(),
                    levels: levels.clone(),
                    conf: nginx_conf.clone(),
                    has_purge_module: *purge_module,
                })?)
            }
            Self::Varnish { proxy, instance, storage, .. } => {
                Box::new(Varnish::new(mode, proxy, instance.clone(), storage.clone()))
            }
            Self::Apache { cache_dir, apache_conf, min_free, common } => {
                let directory = match cache_dir {
                    Some(directory) => directory.clone(),
                    None => apache::cache_root(apache_conf.as_deref())?,
                };
                Box::new(Apache::store(
                    directory,
                    mode,
                    min_free.map(|Size(bytes)| bytes),
                    common.capacity_bytes(),
                )?)
            }
            Self::Dir { cache_dir, flags, common, .. } => {
                Box::new(flags.store(cache_dir, mode, common.capacity_bytes())?)
            }
        })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let common = args.proxy.common();
    let capacity = args.proxy.capacity();
    let plan =
        plan(&common.names, &common.settings, common.mode(), capacity.and_then(Capacity::bytes))?;
    if common.print_config {
        return Ok(say(args
            .proxy
            .read()?
            .config(plan.capacity_bytes.unwrap_or(EXAMPLE_BYTES))
            .trim_end())?);
    }
    ensure!(
        capacity.is_some(),
        "say how much space the proxy may use, such as --capacity 10GiB or --capacity auto"
    );
    super::allocator::be_frugal();
    if let Which::Dir { cache_dir, flags, yes, .. } = &args.proxy {
        flags.claim(&flags.store(cache_dir, common.mode(), common.capacity_bytes())?, *yes)?;
    }
    if common.check {
        check(args.proxy.read()?.as_mut(), common).await
    } else {
        drive(Arc::new(args.proxy), plan).await
    }
}

/// A call that changes nothing, and needs the same rights as the adapter's.
pub async fn check_service(client: &Client, tenant: &str) -> anyhow::Result<()> {
    let mut admin = client.admin(tenant)?;
    let tenant = tenant.into();
    let call = admin.list_caches(ListCachesRequest { tenant, page_size: 1, ..Default::default() });
    let answer = tokio::time::timeout(SERVICE_ANSWERS_WITHIN, call).await;
    answer.context("it does not answer; check --server")?.map_err(client::Error::Rpc)?;
    Ok(())
}

async fn check(proxy: &mut dyn Setup, common: &Common) -> anyhow::Result<()> {
    let mut findings = proxy.check(common.capacity_bytes());
    if common.capacity_bytes().is_none() {
        findings.push(Finding::of("capacity", proxy.check_limit()));
    }
    let service = async { check_service(&common.connection.client()?, &common.names.tenant).await };
    findings.push(Finding::of("service", service.await));
    let rows = findings.iter().map(|Finding { check, result }| {
        let [mut problem, mut advice, mut untested] = [const { Cell::Missing }; 3];
        match result {
            CheckResult::Passed => {}
            CheckResult::Failed(text) => problem = Cell::text(text),
            CheckResult::Advice(text) => advice = Cell::text(text),
            CheckResult::Untested(text) => untested = Cell::text(text),
        }
        Row(vec![
            ("check", Cell::text(check)),
            ("passed", Cell::Flag(matches!(problem, Cell::Missing))),
            ("problem", problem),
            ("not_tested", untested),
            ("advice", advice),
        ])
    });
    common.output.list(&rows.collect::<Vec<_>>())?;
    let failed = findings.iter().filter_map(Finding::problem).count();
    ensure!(failed == 0, "{failed} of {} checks failed", findings.len());
    Ok(())
}

async fn drive(proxy: Arc<Which>, plan: Plan) -> anyhow::Result<()> {
    let common = proxy.common();
    start_logging(common.log_format);
    common.max_memory.iter().try_for_each(|&Size(bytes)| super::allocator::exit_above(bytes))?;
    let (stopping, client) = (stop_signal()?, common.connection.client()?);
    let own = proxy.clone();
    let supervisor = Supervisor::new(Box::new(move || own.read()), plan.clone(), client)?;
    let Plan { tenant, cache, capacity_bytes, .. } = plan;
    let mut metrics_listen = None;
    if let Some(address) = &common.metrics_listen {
        let listener = match address.parse() {
            Ok(address) => crate::net::listen(address).and_then(tokio::net::TcpListener::from_std),
            Err(_) => tokio::net::TcpListener::bind(address).await,
        };
        let listener = listener.with_context(|| {
            format!("cannot listen on {address}; pick another with --metrics-listen")
        })?;
        metrics_listen = Some(listener.local_addr()?.to_string());
        supervisor.serve_metrics(listener);
    }
    tracing::info!(
        tenant,
        cache,
        observe = common.observe,
        capacity_bytes,
        metrics_listen,
        "following the proxy"
    );
    supervisor.run(&stopping).await
}
