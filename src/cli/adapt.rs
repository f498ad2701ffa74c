//! `evictd adapt`.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use clap::value_parser;

use super::{
    LogFormat,
    args::{Connection, Names, Settings},
    output::{Cell, Output, Row, say},
    units::Size,
};
use crate::{
    adapter::{Driver, Metrics, Nginx, Proxy, Squid, Varnish},
    client::Session,
    proto::{CacheConfig, Eviction},
    server::definition_from_proto,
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
        /// The cache_store_log
        #[arg(long, default_value = "/var/log/squid/store.log", value_name = "FILE")]
        store_log: PathBuf,
        /// Each cache_dir, in the order of Squid's configuration
        #[arg(long, default_value = "/var/spool/squid", value_name = "DIR")]
        cache_dir: Vec<PathBuf>,
        /// Squid's cache_swap_low, where its own eviction starts
        #[arg(long, default_value_t = 95, value_parser = value_parser!(u8).range(1..=100), value_name = "PERCENT")]
        swap_low: u8,
        #[command(flatten)]
        common: Common,
    },
    /// Follow nginx's access log, and evict by deleting cache files
    Nginx {
        /// The access log in the adapter's format
        #[arg(long, default_value = "/var/log/nginx/evictd.log", value_name = "FILE")]
        access_log: PathBuf,
        /// The directory of proxy_cache_path
        #[arg(long, default_value = "/var/cache/nginx/evictd", value_name = "DIR")]
        cache_dir: PathBuf,
        /// Its levels
        #[arg(long, default_value = "1:2", value_delimiter = ':', value_parser = value_parser!(u8).range(1..=2))]
        levels: Vec<u8>,
        #[command(flatten)]
        common: Common,
    },
    /// Follow Varnish's shared log, and evict by PURGE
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
        /// The name of the storage to manage
        #[arg(long, default_value = "s0", value_name = "NAME")]
        storage: String,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Common {
    /// The space that the proxy may use; its own limit must be a little higher
    #[arg(long, env = "EVICTD_CAPACITY", value_name = "SIZE")]
    capacity: Option<Size>,
    #[command(flatten)]
    names: Names,
    /// Print the lines that the proxy's configuration needs, and exit
    #[arg(long, conflicts_with_all = ["check", "observe"])]
    print_config: bool,
    /// Test the running proxy, name what is wrong, and exit
    #[arg(long)]
    check: bool,
    /// Never purge: only measure, and estimate what could be gained
    #[arg(long)]
    observe: bool,
    /// Serve the adapter's own /metrics and /healthz here
    #[arg(long, env = "EVICTD_ADAPTER_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<String>,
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

/// What `--print-config` sizes the proxy for when it is given no capacity.
const EXAMPLE_CAPACITY: Size = Size(1 << 30);

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut proxy, common): (Box<dyn Proxy>, _) = match args.proxy {
        Which::Squid { proxy, access_log, store_log, cache_dir, swap_low, common } => {
            (Box::new(Squid::new(&proxy, access_log, store_log, cache_dir, swap_low)), common)
        }
        Which::Nginx { access_log, cache_dir, levels, common } => {
            ensure!(levels.len() <= 3, "--levels takes up to three numbers, such as 1:2");
            (Box::new(Nginx::new(access_log, cache_dir, levels)), common)
        }
        Which::Varnish { proxy, instance, storage, common } => {
            (Box::new(Varnish::new(&proxy, instance, storage)), common)
        }
    };
    let capacity = common.capacity.or(common.print_config.then_some(EXAMPLE_CAPACITY));
    let Size(capacity_bytes) =
        capacity.context("say how much space the proxy may use, such as --capacity 10GiB")?;
    let mut config = CacheConfig { capacity_bytes, ..CacheConfig::default() };
    common.settings.apply(&mut config)?;
    definition_from_proto(&config).map_err(|status| anyhow!("{}", status.message()))?;
    if common.print_config {
        Ok(say(proxy.config(capacity_bytes).trim_end())?)
    } else if common.check {
        check(proxy.as_mut(), capacity_bytes, common.output)
    } else {
        drive(proxy, config, common).await
    }
}

fn check(proxy: &mut dyn Proxy, capacity_bytes: u64, output: Output) -> anyhow::Result<()> {
    let findings = proxy.check(capacity_bytes);
    let rows = findings.iter().map(|finding| {
        let problem = finding.problem.clone().map_or(Cell::Missing, Cell::Text);
        Row(vec![
            ("check", Cell::text(finding.check)),
            ("passed", Cell::Flag(finding.problem.is_none())),
            ("problem", problem),
        ])
    });
    output.list(&rows.collect::<Vec<_>>())?;
    let failed = findings.iter().filter(|finding| finding.problem.is_some()).count();
    ensure!(failed == 0, "{failed} of {} checks failed", findings.len());
    Ok(())
}

async fn drive(
    mut proxy: Box<dyn Proxy>,
    mut config: CacheConfig,
    common: Common,
) -> anyhow::Result<()> {
    let CacheId { tenant, cache } = CacheId::new(&common.names.tenant, &common.names.cache)?;
    ensure!(
        config.eviction() != Eviction::OnRequest,
        "an adapter evicts inline; to evict nothing, pass --observe"
    );
    super::start_logging(common.log_format);
    let (stopping, block_bytes) = (super::stop_signal()?, proxy.open()?);
    if config.block_size_bytes == 0 {
        config.block_size_bytes = block_bytes;
    }
    if common.observe {
        // Nobody will ask, so the service's residents simply mirror the proxy's.
        config.set_eviction(Eviction::OnRequest);
    }
    let session = Session::new(&common.connection.client()?, &tenant, &cache, config)?;
    let metrics = Metrics::new(&tenant, &cache);
    let mut metrics_listen = None;
    if let Some(address) = &common.metrics_listen {
        let listener = tokio::net::TcpListener::bind(address).await;
        let listener = listener.with_context(|| {
            format!("cannot listen on {address}; pick another with --metrics-listen")
        })?;
        metrics_listen = Some(listener.local_addr()?.to_string());
        tokio::spawn(metrics.clone().serve(listener));
    }
    tracing::info!(tenant, cache, observe = common.observe, metrics_listen, "following the proxy");
    let (driver, runtime) = (
        Driver::new(proxy, block_bytes, session, !common.observe, metrics),
        tokio::runtime::Handle::current(),
    );
    tokio::task::spawn_blocking(move || driver.run(&runtime, &stopping)).await?
}
