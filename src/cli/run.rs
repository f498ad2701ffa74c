//! `evictd run`: the service and the adapters for the proxy on this host, in one process.

use std::{io::IsTerminal, net::SocketAddr, path::PathBuf, sync::Arc};

use anyhow::{Context, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{
    adapt::{self, Capacity},
    args::{Names, Settings},
    ask,
    output::{printable, say},
    process::{LogFormat, start_logging, stop_signal},
    serve, state_dir,
};
use crate::{
    adapter::{Mode, Plan, Reader, Supervisor},
    client::Client,
    host::{self, Installed, Journal, Steps, Wish},
    proxy::find_configuration,
    server::{Options, Server},
};

#[derive(clap::Args)]
pub struct Args {
    /// The proxy's configuration, or Varnish's VCL [default: that of the proxy on this host]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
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
    /// Keep the state here [default: /var/lib/evictd-run for root, else ~/.local/state/evictd]
    #[arg(long, env = "EVICTD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How to write logs [default: text on a terminal, else json]
    #[arg(long, env = "EVICTD_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    names: Names,
    #[command(flatten)]
    settings: Settings,
}

/// The service that the adapters call.
struct Service {
    /// Absent if one was running already.
    server: Option<Server>,
    grpc: SocketAddr,
    page: SocketAddr,
}

/// Says a line. A reader that has gone must not stop a change halfway.
pub fn tell(text: &str) {
    let _ = say(printable(text));
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mode = if args.steer { Mode::Steer } else { Mode::Observe };
    let plan = adapt::plan(&args.names, &args.settings, mode, args.capacity.bytes())?;
    let file = args.config.clone().map_or_else(find_configuration, Ok)?;
    let proxy: Arc<dyn Installed> = host::with_configuration(&file)?.into();
    let user = proxy.daemon()?.workers;
    tell(&format!("Found {}, with {}.", proxy.name(), proxy.file().display()));

    // All that can fail for another reason comes before the proxy is changed.
    let data_dir = args.data_dir.clone().map_or_else(state_dir::usual, Ok)?;
    let service = args.open_service(state_dir::prepare(&data_dir, &user, proxy.file())?)?;
    prepare(&*proxy, Wish { mode, capacity_bytes: plan.capacity_bytes }, args.yes)?;

    // No other thread exists yet.
    user.assume()?;
    start_logging(args.log_format);
    super::allocator::be_frugal();
    super::block_on(follow(service, Box::new(move || proxy.adapter(mode)), plan))
}

impl Args {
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
fn prepare(proxy: &dyn Installed, wish: Wish, is_agreed: bool) -> anyhow::Result<()> {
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
