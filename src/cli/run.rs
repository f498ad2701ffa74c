//! `evictd run`: the service and the adapters for the proxy on this host, in one process.

use std::{
    io::IsTerminal,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{
    adapt::{self, Capacity},
    args::{Names, Settings},
    ask, directory,
    output::tell,
    process::{LogFormat, block_on, start_logging, stop_signal},
    serve, state_dir,
};
use crate::{
    adapter::{Mode, Plan, Reader, Setup, Supervisor},
    client::Client,
    host::{self, Account, Installed, Journal, Steps, Wish},
    proxy::find_configuration,
    server::{Options, Server},
};

#[derive(clap::Args)]
#[command(mut_group("directory", |flags| flags.requires("dir")))]
pub struct Args {
    /// The proxy's configuration, or Varnish's VCL [default: that of the proxy on this host]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Keep this directory within --capacity by deleting its files, in place of a proxy
    #[arg(long, conflicts_with = "config", value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Change nothing, and only measure. With --dir, that is not the default
    #[arg(long, conflicts_with = "steer")]
    observe: bool,
    /// Decide what the proxy evicts. Without this, it is only observed
    #[arg(long)]
    steer: bool,
    /// Make the changes that the proxy needs without asking, a restart too
    #[arg(long, short)]
    yes: bool,
    /// The space that the proxy may use; or auto, for all that its own limit allows
    #[arg(long, env = "EVICTD_CAPACITY", default_value = "auto", value_name = "SIZE")]
    capacity: Capacity,
    /// The address for gRPC, on loopback [default: 127.0.0.1:7070]
    #[arg(long, env = "EVICTD_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// The address for the page and /metrics [default: 127.0.0.1:7071]
    #[arg(long, env = "EVICTD_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<String>,
    /// Keep the state here [default: in /var/lib/evictd-run for root, else in ~/.local/state/evictd]
    #[arg(long, env = "EVICTD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How to write logs [default: text on a terminal, else json]
    #[arg(long, env = "EVICTD_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    names: Names,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten, next_help_heading = "With --dir")]
    directory: directory::Args,
}

/// The service that the adapters call.
struct Service {
    /// Absent if one was running already.
    server: Option<Server>,
    grpc: SocketAddr,
    page: SocketAddr,
}

/// All that needs root has been done.
struct Prepared {
    service: Service,
    user: Account,
    read: Reader,
    plan: Plan,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::allocator::be_frugal();
    let Prepared { service, user, read, plan } = match &args.dir {
        Some(directory) => args.prepare_directory(directory)?,
        None => args.prepare_proxy()?,
    };
    // No other thread exists yet.
    user.assume()?;
    start_logging(args.log_format);
    block_on(follow(service, read, plan))
}

impl Args {
    fn prepare_proxy(&self) -> anyhow::Result<Prepared> {
        let mode = if self.steer { Mode::Steer } else { Mode::Observe };
        let plan = adapt::plan(&self.names, &self.settings, mode, self.capacity.bytes())?;
        let file = self.config.clone().map_or_else(find_configuration, Ok)?;
        let proxy = host::with_configuration(&file)?;
        let user = proxy.daemon()?.workers;
        tell(&format!("Found {}, with {}.", proxy.name(), proxy.file().display()));
        // All that can fail for another reason comes before the proxy is changed.
        let data_dir = state_dir::prepare(&state_dir::of(self.data_dir.as_deref(), &user)?, &user)?;
        let noted_in = if self.data_dir.is_some() { data_dir.clone() } else { state_dir::usual()? };
        state_dir::note_followed(&noted_in, proxy.file())?;
        let service = self.open_service(data_dir)?;
        change_if_agreed(&*proxy, Wish { mode, capacity_bytes: plan.capacity_bytes }, self.yes)?;
        Ok(Prepared { service, user, read: Box::new(move || proxy.adapter(mode)), plan })
    }

    fn prepare_directory(&self, directory: &Path) -> anyhow::Result<Prepared> {
        let mode = if self.observe { Mode::Observe } else { Mode::Steer };
        let fixed_bytes = self.capacity.bytes().filter(|_| self.directory.min_free.is_none());
        let plan = adapt::plan(&self.names, &self.settings, mode, fixed_bytes)?;
        let mut store = self.directory.store(directory, mode, self.capacity.bytes())?;
        store.check_limit()?;
        let user = Account::owning(store.directory())?;
        let data_dir = state_dir::of(self.data_dir.as_deref(), &user)?;
        let existing =
            std::path::absolute(&data_dir)?.ancestors().find_map(|path| path.canonicalize().ok());
        ensure!(
            existing.is_none_or(|path| !path.starts_with(store.directory())),
            "evictd's own state would be in the cache; pick another --data-dir than {}",
            data_dir.display()
        );
        self.directory.claim(&store, self.yes)?;
        let service = self.open_service(state_dir::prepare(&data_dir, &user)?)?;
        Ok(Prepared { service, user, read: Box::new(move || Ok(Box::new(store.clone()))), plan })
    }

    fn open_service(&self, data_dir: PathBuf) -> anyhow::Result<Service> {
        let mut options = Options { data_dir: Some(data_dir), ..Options::default() };
        let is_usual =
            self.listen.is_none() && self.metrics_listen.is_none() && self.data_dir.is_none();
        if is_usual && self.is_answered_at(options.listen)? {
            tell(&format!(
                "A service is running at {} already, so that one is used.",
                options.listen
            ));
            return Ok(Service {
                server: None,
                grpc: options.listen,
                page: options.metrics_listen,
            });
        }
        options.listen = self.listen.as_deref().map_or(Ok(options.listen), serve::address)?;
        options.metrics_listen =
            self.metrics_listen.as_deref().map_or(Ok(options.metrics_listen), serve::address)?;
        ensure!(
            options.listen.ip().to_canonical().is_loopback(),
            "anyone who reaches {} could read and change the cache; use `evictd serve` with --tokens, and `evictd adapt`",
            options.listen
        );
        let server = Server::bind(options)?;
        let (grpc, page) = server.addresses()?;
        Ok(Service { server: Some(server), grpc, page })
    }

    /// The Debian package starts a service of its own.
    fn is_answered_at(&self, address: SocketAddr) -> anyhow::Result<bool> {
        if std::net::TcpStream::connect(address).is_err() {
            return Ok(false);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let call = async {
            adapt::check_service(&Client::builder(address.to_string()).build()?, &self.names.tenant)
                .await
        };
        Ok(runtime.block_on(call).is_ok())
    }
}

/// Gives the proxy what it lacks, if the operator agrees.
fn change_if_agreed(proxy: &dyn Installed, wish: Wish, is_agreed: bool) -> anyhow::Result<()> {
    let mut steps = Steps { proxy, journal: Journal::of(proxy.file())?, tell: &tell };
    steps.journal.claim()?;
    steps.recover()?;
    let change = proxy.change(&proxy.daemon()?, wish.mode, wish.capacity_bytes)?;
    if change.is_empty() {
        return Ok(());
    }
    let purpose = if wish.mode == Mode::Steer { "steered" } else { "observed" };
    tell(&format!(
        "To be {purpose}, it needs this change, which `evictd undo` takes back:\n\n{}\n",
        change.show().trim_end()
    ));
    let may_ask = change.optional_gain.is_none() || std::io::stdin().is_terminal();
    if is_agreed || may_ask && ask::agrees("Make this change?")? {
        return steps.apply(change, wish);
    }
    let loss = change.optional_gain.context("nothing was changed; answer yes, or pass --yes")?;
    tell(&format!("Nothing was changed, so {loss}. Pass --yes to change that."));
    Ok(())
}

async fn follow(
    Service { server, grpc, page }: Service,
    read: Reader,
    plan: Plan,
) -> anyhow::Result<()> {
    let stopping = stop_signal()?;
    let _hangups = signal(SignalKind::hangup())?;
    let service_ends = CancellationToken::new();
    let serving = server.map(|server| {
        let end_adapters = stopping.clone().drop_guard();
        let ending = service_ends.clone();
        tokio::spawn(async move {
            let _end_adapters = end_adapters;
            server.run(ending).await
        })
    });
    let adapt = async {
        let verb = if plan.mode == Mode::Steer { "Steering" } else { "Observing" };
        let supervisor = Supervisor::new(read, plan, Client::builder(grpc.to_string()).build()?)?;
        tell(&format!("{verb}. The page is at http://{page}/"));
        supervisor.run(&stopping).await
    };
    let adapted = adapt.await;
    service_ends.cancel();
    if let Some(serving) = serving {
        serving.await??;
    }
    adapted
}
