//! The model against real proxies: from a log and a configuration, what does the origin serve?

use super::{
    drive::together,
    support::shop::{
        edges::{RICH_LOG, USUAL_LOG},
        remedies::{Outcome, REMEDIES, try_out},
        scenarios::{SCENARIOS, STORE_MIB, Scenario},
        visitors::Traffic,
    },
    *,
};

const SECONDS: u32 = 40;
/// A few dozen fetches of videos would decide the bytes of a run of that length.
const SECONDS_WITH_RANGES: u32 = 160;
const AT_ONCE: usize = 7;

fn wanted() -> impl Iterator<Item = Scenario> {
    SCENARIOS.iter().copied().filter(|own| is_wanted(&format!("{:?}, {}", own.kind, own.name)))
}

/// `seed` picks the traffic. `EVICTD_BENCH_KEEP` names a folder that gets a copy of each log.
pub fn against_origin(seed: &str) {
    heading(
        "Percent above the origin's count | Rich log: fetches | Bytes | Unexplained | Usual log: fetches | Bytes | Unexplained",
    );
    let row = |scenario: &Scenario| {
        let seconds =
            if scenario.traffic == Traffic::Ranges { SECONDS_WITH_RANGES } else { SECONDS };
        let shop = scenario.run(seconds, seed.parse().unwrap_or(1));
        let name = format!("{:?}, {}", scenario.kind, scenario.name);
        if let Some(folder) = std::env::var_os("EVICTD_BENCH_KEEP") {
            let folder =
                Path::new(&folder).join(name.replace(|own: char| !own.is_alphanumeric(), ""));
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join("count"), format!("{:?}", shop.origin.count())).unwrap();
            for (number, edge) in shop.edges.iter().enumerate() {
                for file in [RICH_LOG, USUAL_LOG, "proxy.conf", "conf.d/site.conf"] {
                    std::fs::write(
                        folder.join(format!("{number}{}", file.replace("conf.d/", ""))),
                        edge.proxy.read(file),
                    )
                    .unwrap();
                }
            }
        }
        let cells = [RICH_LOG, USUAL_LOG].map(|log| {
            let own = shop.mismatch(log);
            format!(
                "{:+.1} | {:+.1} | {:.1}",
                100.0 * own.fetches,
                100.0 * own.bytes,
                100.0 * own.unexplained
            )
        });
        format!("| {name} | {} |", cells.join(" | "))
    };
    for scenarios in wanted().collect::<Vec<_>>().chunks(AT_ONCE) {
        together(scenarios, row).iter().for_each(|row| println!("{row}"));
    }
}

/// A fifth of the objects are `no-store` and a tenth short-lived, and the log is the usual one.
pub fn baseline(seed: &str) {
    heading("Proxy | It scored | `lru` with `--config` | With `--capacity` alone");
    let row = |scenario: &Scenario| {
        let shop = scenario.run(SECONDS, seed.parse().unwrap_or(1));
        let configured = &shop.analyse("simulate --policy lru", USUAL_LOG)[0];
        let bytes = &configured["capacity_bytes"];
        let mut plain = support::evictd(&format!("simulate --policy lru --capacity {bytes}"));
        let plain =
            support::Run::json(plain.arg(shop.edges[0].proxy.folder.path().join(USUAL_LOG)));
        let ratios =
            [&configured["logged_hit_ratio"], &configured["hit_ratio"], &plain[0]["hit_ratio"]];
        let [scored, configured, plain] = ratios.map(|ratio| 100.0 * ratio.as_f64().unwrap());
        format!(
            "| {:?} in {STORE_MIB} MiB | {scored:.1}% | {configured:.1}% | {plain:.1}% |",
            scenario.kind
        )
    };
    let scenarios: Vec<_> = wanted().filter(|own| own.traffic == Traffic::MixedLifetimes).collect();
    together(&scenarios, row).iter().for_each(|row| println!("{row}"));
}

/// Each kind of change that has lines, predicted from a rich log and counted at the origin.
pub fn remedies(seed: &str) {
    heading(
        "Percent fewer | Fetches, predicted | At the origin | Bytes, predicted | At the origin",
    );
    let name = |scenario: &Scenario| format!("{:?}, `{}`", scenario.kind, scenario.name);
    let row = |scenario: &Scenario| match try_out(scenario, SECONDS, seed.parse().unwrap_or(1)) {
        Ok(Outcome { predicted, counted }) => {
            let cells = [predicted[0], counted[0], predicted[1], counted[1]]
                .map(|share| format!("{:.1}", 100.0 * share));
            format!("| {} | {} |", name(scenario), cells.join(" | "))
        }
        Err(problem) => format!("| {} | {problem} | | | |", name(scenario)),
    };
    let wanted: Vec<_> = REMEDIES.iter().copied().filter(|own| is_wanted(&name(own))).collect();
    for scenarios in wanted.chunks(AT_ONCE) {
        together(scenarios, row).iter().for_each(|row| println!("{row}"));
    }
}
