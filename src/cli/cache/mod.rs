//! `evictd cache`: the API from a shell.

mod answer;
mod evict;
mod explain;
mod fleet;
mod hottest;
mod misses;
mod plan;
mod rows;

use std::path::PathBuf;

use anyhow::bail;
use tonic::Code;

use super::{
    args::{CacheOrFleet, Connection, Names, Settings, read_file},
    output::Output,
    progress::note,
    units::{Size, fraction},
};
use crate::{client::Client, proto::*};
use answer::answer;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List caches
    List {
        /// Only this tenant's
        #[arg(long, env = "EVICTD_TENANT", default_value = "", hide_default_value = true)]
        tenant: String,
    },
    /// Create a cache, or change the settings that are given
    Put {
        #[command(flatten)]
        names: Names,
        /// The space to manage; needed for a new cache
        #[arg(long, value_name = "SIZE")]
        capacity: Option<Size>,
        #[command(flatten)]
        settings: Box<Settings>,
    },
    /// Show a cache's settings
    Get(Names),
    /// Delete a cache, with its state and its metrics
    Delete(Names),
    /// Show hit ratios and removals, for the cache's lifetime and recently; or a fleet's totals
    Stats(CacheOrFleet),
    /// Show each group's hit ratios and space
    Groups(Names),
    /// Show how full a cache is
    Capacity {
        #[command(flatten)]
        names: Names,
        /// Also say how much must go to store an object of this size
        #[arg(long, default_value = "0", value_name = "SIZE")]
        incoming: Size,
    },
    /// Evict objects and list them; if an adapter steers the cache, wait until it has deleted them
    Evict(evict::Args),
    /// Print the most valuable keys, one a line, to warm another proxy with
    Hottest(hottest::Args),
    /// Show why the cache misses, where, and what has changed
    Misses(misses::Args),
    /// Say whether a URL is held and until when, or why it is not
    Explain(explain::Args),
    /// Estimate hit ratios from 1/8 to 8 times the capacity
    Curve {
        #[command(flatten)]
        names: Names,
        /// Find the size that reaches this HR, such as 90%
        #[arg(long, default_value = "0", value_parser = fraction, value_name = "RATIO")]
        target_hit_ratio: f64,
        /// Find the size that reaches this BHR
        #[arg(long, default_value = "0", value_parser = fraction, value_name = "RATIO")]
        target_byte_hit_ratio: f64,
        /// Cover the last five minutes, not the lifetime
        #[arg(long)]
        recent: bool,
    },
    /// Estimate what other policies would have scored
    Compare {
        #[command(flatten)]
        names: Names,
        /// Cover the last five minutes, not the lifetime
        #[arg(long)]
        recent: bool,
    },
    /// Give a cache a classifier from `evictd train`
    PutModel {
        #[command(flatten)]
        names: Names,
        /// The model file
        file: PathBuf,
    },
}

fn window(recent: bool) -> i32 {
    if recent { Window::Recent } else { Window::Lifetime }.into()
}

/// Creates a cache, or changes only what is given.
pub async fn put(
    client: &Client,
    names: &Names,
    capacity: Option<u64>,
    settings: &Settings,
) -> anyhow::Result<UpdateCacheResponse> {
    let Names { tenant, cache } = names.clone();
    let mut config =
        CacheConfig { capacity_bytes: capacity.unwrap_or(0), ..CacheConfig::default() };
    settings.apply(&mut config)?;
    let given = settings.given().into_iter().map(|(_, field)| field);
    let fields = given.chain(capacity.map(|_| "capacity_bytes")).map(String::from).collect();
    let request = UpdateCacheRequest { tenant, cache, config: Some(config), fields };
    match client.admin(&names.tenant)?.update_cache(request).await {
        Err(status) if status.code() == Code::NotFound => {
            bail!("{}/{} is new, so it needs --capacity", names.tenant, names.cache)
        }
        result => Ok(answer(result)?),
    }
}

/// Tells of the flags that an adapter overrides.
fn warn_of_owned(flags: &[(&str, &str)], adapter: &ClientInfo) {
    let owned = flags.iter().filter(|(_, field)| adapter.settings.iter().any(|own| own == field));
    for (flag, _) in owned {
        let effect =
            if adapter.silent { "will be overridden when it is back" } else { "had no effect" };
        note(format!(
            "warning: the cache's adapter ({}) sets this itself, so {flag} {effect}; change it there",
            adapter.name
        ));
    }
}

pub async fn run(Args { command, output, connection }: Args) -> anyhow::Result<()> {
    let client = connection.client()?;
    match command {
        Command::List { tenant } => {
            let (mut admin, mut found) = (client.admin(&tenant)?, Vec::new());
            let mut request =
                ListCachesRequest { tenant, page_size: 1000, page_token: String::new() };
            loop {
                let page = answer(admin.list_caches(request.clone()).await)?;
                found.extend(page.caches.iter().map(rows::summary));
                request.page_token = page.next_page_token;
                if request.page_token.is_empty() {
                    break output.list(&found)?;
                }
            }
        }
        Command::Put { names, capacity, settings } => {
            let put = put(&client, &names, capacity.map(|Size(bytes)| bytes), &settings).await?;
            let (info, mut flags) = (put.info.unwrap_or_default(), settings.given());
            flags.extend(capacity.map(|_| ("--capacity", "capacity_bytes")));
            output.record(rows::info(&info))?;
            info.client.iter().for_each(|adapter| warn_of_owned(&flags, adapter));
        }
        Command::Get(Names { tenant, cache }) => {
            let got =
                answer(client.admin(&tenant)?.get_cache(GetCacheRequest { tenant, cache }).await)?;
            output.record(rows::info(&got.info.unwrap_or_default()))?;
        }
        Command::Delete(Names { tenant, cache }) => {
            let done = format!("deleted {tenant}/{cache}");
            answer(
                client.admin(&tenant)?.delete_cache(DeleteCacheRequest { tenant, cache }).await,
            )?;
            note(done);
        }
        Command::Stats(CacheOrFleet { names, fleet: Some(fleet) }) => {
            fleet::print_stats(&fleet::stats(&client, names.tenant, fleet).await?, output)?;
        }
        Command::Stats(CacheOrFleet { names: Names { tenant, cache }, fleet: None }) => {
            let stats =
                client.decisions(&tenant)?.get_stats(GetStatsRequest { tenant, cache }).await;
            let stats = answer(stats)?;
            output.record_with(rows::stats(&stats), "groups", &rows::groups(&stats))?;
        }
        Command::Groups(Names { tenant, cache }) => {
            let stats =
                client.decisions(&tenant)?.get_stats(GetStatsRequest { tenant, cache }).await;
            output.list(&rows::groups(&answer(stats)?))?;
        }
        Command::Capacity { names: Names { tenant, cache }, incoming: Size(incoming_bytes) } => {
            let capacity = client
                .decisions(&tenant)?
                .get_capacity(GetCapacityRequest { tenant, cache, incoming_bytes })
                .await;
            output.record(rows::capacity(&answer(capacity)?))?;
        }
        Command::Evict(args) => evict::run(&client, args, output).await?,
        Command::Hottest(args) => hottest::run(&client, args, output).await?,
        Command::Misses(args) => misses::run(&client, args, output).await?,
        Command::Explain(args) => explain::run(&client, args, output).await?,
        Command::Curve {
            names: Names { tenant, cache },
            target_hit_ratio,
            target_byte_hit_ratio,
            recent,
        } => {
            let request = GetCapacityCurveRequest {
                tenant,
                cache,
                target_hit_ratio,
                target_byte_hit_ratio,
                window: window(recent),
            };
            plan::curve(
                answer(client.decisions(&request.tenant)?.get_capacity_curve(request).await)?,
                output,
            )?;
        }
        Command::Compare { names: Names { tenant, cache }, recent } => {
            let request = ComparePoliciesRequest { tenant, cache, window: window(recent) };
            plan::comparison(
                answer(client.decisions(&request.tenant)?.compare_policies(request).await)?,
                output,
            )?;
        }
        Command::PutModel { names: Names { tenant, cache }, file } => {
            let request = PutModelRequest { tenant, cache, model: read_file(&file)?.into() };
            answer(client.admin(&request.tenant)?.put_model(request).await)?;
            note("the model is in use");
        }
    }
    Ok(())
}
