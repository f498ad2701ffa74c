//! The calls that an adapter and its operator make about a cache, apart from transport and clock.

use foldhash::HashSet;
use tonic::Status;

use super::{configs, convert, settings};
use crate::{
    base::fingerprint,
    cache::Selector,
    proto::*,
    tenants::{
        Adapter, AdapterAlarms, CacheId, CheckIn, Definition, Error, Handle, Order, Receipt,
        Sender, Target, Tenants, check_name,
    },
};

const MAX_ALARMS: usize = 32;
/// The pending evictions whose reason is kept.
const MAX_WAITS: usize = 32;
const MAX_TEXT_BYTES: usize = 1024;
/// One response holds orders until they take this much.
const ORDER_BYTES_PER_RESPONSE: u64 = 1 << 20;

pub fn put_cache(
    tenants: &Tenants,
    request: PutCacheRequest,
    now_ms: u64,
) -> Result<PutCacheResponse, Status> {
    let id = CacheId::new(&request.tenant, &request.cache)?;
    let config = request.config.unwrap_or_default();
    let (info, created) = configure(tenants, &id, now_ms, |_| Ok(config.clone()))?;
    Ok(PutCacheResponse { epoch: info.epoch, info: Some(info), created })
}

pub fn update_cache(
    tenants: &Tenants,
    request: UpdateCacheRequest,
    now_ms: u64,
) -> Result<UpdateCacheResponse, Status> {
    let id = CacheId::new(&request.tenant, &request.cache)?;
    let config = request.config.unwrap_or_default();
    let fields = if request.fields.is_empty() { settings::set_in(&config) } else { request.fields };
    if !fields.iter().all(|name| settings::exists(name)) {
        return Err(Status::invalid_argument("fields must name fields of CacheConfig"));
    }
    let (info, created) = configure(tenants, &id, now_ms, |old| {
        if old.is_none() && !fields.iter().any(|name| name == "capacity_bytes") {
            return Err(Error::NotFound(id.clone()).into());
        }
        Ok(settings::overlay(old.cloned().unwrap_or_default(), &config, &fields))
    })?;
    Ok(UpdateCacheResponse { info: Some(info), created })
}

/// Gives a cache the configuration that `change` makes of its old one, but for what a running adapter owns.
/// Also says whether the cache is new.
fn configure(
    tenants: &Tenants,
    id: &CacheId,
    now_ms: u64,
    change: impl Fn(Option<&CacheConfig>) -> Result<CacheConfig, Status>,
) -> Result<(CacheInfo, bool), Status> {
    let presence = tenants.get(&id.tenant, &id.cache).ok().and_then(|handle| handle.presence());
    let owner = presence.filter(|presence| !presence.is_silent(now_ms));
    let (handle, created) = tenants.put_with(id, |old| {
        let old = old.map(configs::definition_to_proto);
        let mut config = change(old.as_ref())?;
        if let (Some(old), Some(owner)) = (&old, &owner) {
            config = settings::overlay(config, old, &owner.adapter.settings);
        }
        configs::definition_from_proto(&config)
    })?;
    Ok((configs::info(&handle, now_ms), created))
}

pub fn check_in(
    tenants: &Tenants,
    request: CheckInRequest,
    now_ms: u64,
) -> Result<CheckInResponse, Status> {
    let CheckInRequest { tenant, cache, writer_id, client, config, evictions } = request;
    let (client, config) = (client.unwrap_or_default(), config.unwrap_or_default());
    check_client(&writer_id, &client, &evictions)?;
    let ClientInfo {
        kind,
        mode,
        alarms,
        name,
        settings,
        obstacle,
        baseline_caveat,
        ratios_caveat,
        setting_problem,
        ..
    } = client;
    let is_steering = mode == Adapter::MODES[1];
    let in_hand: HashSet<u64> = evictions.iter().map(|progress| progress.id).collect();
    let waiting =
        evictions.iter().filter(|progress| !progress.done && !progress.problem.is_empty());
    let waits =
        waiting.take(MAX_WAITS).map(|progress| (progress.id, progress.problem.clone())).collect();
    let receipt = |EvictionProgress { id, done, objects, freed_bytes, problem }| {
        done.then_some(Receipt { id, objects, freed_bytes, problem })
    };
    let call = CheckIn {
        adapter: Adapter {
            writer_id,
            kind,
            name,
            is_steering,
            settings: settings.clone(),
            ratios_caveat,
        },
        troubles: AdapterAlarms { alarms, setting_problem, obstacle, baseline_caveat, waits },
        receipts: evictions.into_iter().filter_map(receipt).collect(),
        now_ms,
    };
    let define = |old: Option<&Definition>| match old.map(configs::definition_to_proto) {
        Some(old) => configs::definition_from_proto(&settings::overlay(old, &config, &settings)),
        None => configs::definition_from_proto(&config),
    };
    let (handle, is_held) = tenants.check_in(&CacheId::new(&tenant, &cache)?, call, define)?;
    let (mut evictions, mut bytes) = (Vec::new(), 0);
    for order in handle.status().stored.orders.pending() {
        let is_wanted = is_held && is_steering && !in_hand.contains(&order.expected.id);
        if is_wanted && bytes < ORDER_BYTES_PER_RESPONSE {
            bytes += order.selector.memory_bytes();
            evictions.push(order_to_proto(order));
        }
    }
    Ok(CheckInResponse { info: Some(configs::info(&handle, now_ms)), refused: !is_held, evictions })
}

fn check_client(
    writer_id: &str,
    client: &ClientInfo,
    evictions: &[EvictionProgress],
) -> Result<(), Status> {
    let require = |holds: bool, rule: &str| match holds {
        true => Ok(()),
        false => Err(Status::invalid_argument(rule)),
    };
    require((1..=128).contains(&writer_id.len()), "writer_id must be 1 to 128 bytes")?;
    check_name("client.kind", &client.kind)?;
    let is_mode = Adapter::MODES.contains(&client.mode.as_str());
    require(is_mode, "client.mode must be observing or steering")?;
    require(client.alarms.len() <= MAX_ALARMS, "client.alarms must have at most 32 entries")?;
    client.alarms.iter().try_for_each(|alarm| check_name("client.alarms", alarm))?;
    let is_once = |name| client.settings.iter().filter(|other| *other == name).count() == 1;
    let are_fields = client.settings.iter().all(|name| settings::exists(name) && is_once(name));
    require(are_fields, "client.settings must name fields of CacheConfig, each once")?;
    let problems = evictions.iter().map(|progress| &progress.problem);
    let mut texts = [
        &client.name,
        &client.obstacle,
        &client.baseline_caveat,
        &client.ratios_caveat,
        &client.setting_problem,
    ]
    .into_iter()
    .chain(problems);
    require(
        texts.all(|text| text.len() <= MAX_TEXT_BYTES),
        "client.name, obstacle, baseline_caveat, ratios_caveat and setting_problem, and evictions.problem, must each be at most 1 KiB",
    )
}

fn order_to_proto(Order { selector, expected }: &Order) -> EvictionOrder {
    let (groups, group) = selector.group.clone().unwrap_or_default();
    let pack = |all: &Vec<u64>| all.iter().flat_map(|one| one.to_le_bytes()).collect();
    EvictionOrder {
        id: expected.id,
        key_prefix: selector.prefix.clone().into(),
        groups: groups.iter().map(configs::group_to_proto).collect(),
        group: group as u32,
        key_hashes: selector.fingerprints.as_ref().map(pack),
    }
}

pub fn selector_from_proto(order: &EvictionOrder) -> Selector {
    let groups: Vec<_> = order.groups.iter().map(configs::group_from_proto).collect();
    let unpack =
        |all: &[u8]| all.as_chunks().0.iter().map(|&one| u64::from_le_bytes(one)).collect();
    Selector {
        prefix: order.key_prefix.to_vec(),
        group: (!groups.is_empty()).then_some((groups, order.group as usize)),
        fingerprints: order.key_hashes.as_deref().map(unpack),
    }
}

pub fn evict(
    tenants: &Tenants,
    handle: &Handle,
    request: &EvictRequest,
    now_ms: u64,
) -> Result<EvictResponse, Status> {
    let &EvictRequest { bytes_to_free: bytes, sequence, expected_epoch, .. } = request;
    let EvictRequest { key_prefix: prefix, group, writer_id, .. } = request;
    let digest = fingerprint(&[&bytes.to_le_bytes(), group.as_bytes(), b"/", prefix].concat());
    let sender = Sender { writer_id, sequence, digest, expected_epoch, ..Sender::default() };
    let target = Target { bytes, prefix, group };
    let is_observed =
        handle.status().stored.adapter.as_ref().is_some_and(|adapter| !adapter.is_steering);
    if is_observed && !request.dry_run && !(prefix.is_empty() && group.is_empty()) {
        return Err(Status::failed_precondition(
            "the cache's adapter only observes, so its proxy would go on serving all of this; run it without --observe, or use the proxy's own purge",
        ));
    }
    let reply = match request.dry_run {
        true => handle.lock().read(|managed| managed.preview(target, sender, now_ms))?,
        false => tenants.evict(handle, target, sender, now_ms)?,
    };
    Ok(EvictResponse {
        victims: convert::victims(&reply),
        used_bytes: reply.used_bytes,
        epoch: reply.epoch,
        more_victims: reply.victims.more,
        freed_bytes: reply.freed_bytes,
        relayed: reply.order_id != 0,
        eviction_id: reply.order_id,
    })
}

pub fn get_eviction(
    tenants: &Tenants,
    handle: &Handle,
    id: u64,
    now_ms: u64,
) -> Result<GetEvictionResponse, Status> {
    let orders = handle.status().stored.orders.clone();
    let progress = match orders.receipt(id).cloned() {
        Some(Receipt { id, objects, freed_bytes, problem }) => {
            EvictionProgress { id, done: true, objects, freed_bytes, problem }
        }
        None if orders.is_pending(id) => {
            let problem =
                handle.presence().and_then(|mut presence| presence.troubles.waits.remove(&id));
            EvictionProgress {
                id,
                problem: problem.unwrap_or_default(),
                ..EvictionProgress::default()
            }
        }
        None => {
            return Err(Status::not_found(
                "the cache has no eviction with this id; it remembers the last 64 that have ended",
            ));
        }
    };
    let client = configs::client(handle, now_ms);
    Ok(GetEvictionResponse { progress: Some(progress), client, stored: tenants.has_store() })
}
