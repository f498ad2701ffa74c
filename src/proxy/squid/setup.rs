//! Squid's configuration, as the parameters of a cache.

use super::conf::Conf;
use crate::{
    proxy::setup::{Lock, Ranges, Setup},
    trace::ProxyKind,
};

/// Of the file system, and also of Squid's own memory.
const BLOCK_BYTES: u64 = 4096;
/// What a file has beyond the reply. Squid's logs count the reply's headers already.
const OVERHEAD_BYTES: u64 = 150;

/// `None` if it depends on the request.
fn ranges(conf: &Conf) -> Option<Ranges> {
    let Some(first) = conf.all("range_offset_limit").next() else { return Some(Ranges::Passed) };
    let words: Vec<_> = first.iter().map(String::as_str).collect();
    matches!(words[..], ["none" | "-1"] | ["none" | "-1", "all"]).then_some(Ranges::Whole)
}

pub fn setup(whole_conf: &Conf) -> Setup {
    let conf = whole_conf.of_process(1);
    let mut setup = Setup {
        is_configured: true,
        is_steered: conf.takes_purges(),
        policy: conf.replacement_policy().choice(),
        block_bytes: BLOCK_BYTES,
        overhead_bytes: OVERHEAD_BYTES,
        ..Setup::stock(Some(ProxyKind::Squid))
    };
    let stores = conf.stores();
    let disk_bytes = stores.iter().map(|store| store.bytes).fold(0, u64::saturating_add);
    let capacity_bytes = if stores.is_empty() {
        conf.memory_bytes()
    } else {
        // Squid evicts down to its low mark, once a second.
        setup.sweep_ms = 1000;
        disk_bytes / 100 * u64::from(conf.swap_low_percent())
    };
    setup.capacity_bytes = Some(capacity_bytes.max(1));

    let rule = &mut setup.rules[0];
    rule.max_object_bytes = conf.largest_object_bytes();
    rule.ranges = ranges(&conf);
    if conf.value("collapsed_forwarding") == Some("on") {
        rule.lock = Lock::All;
    }

    let has_workers = conf.value("workers").is_some_and(|count| count != "1");
    let has_rock = stores.iter().any(|store| store.is_rock());
    let caveats = [
        (conf.has("store_id_program"), "The keys that its Store-ID helper gives are not known."),
        (has_rock, "A rock store also loses entries whose hashes collide, which is not simulated."),
        (has_workers && !has_rock, "Its workers are simulated as one store."),
    ];
    setup.caveats.extend(caveats.iter().filter(|own| own.0).map(|own| own.1.into()));
    setup
}
