//! How far each proxy strays from its budget while the service is gone.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use rustix::process::Signal;

use super::{
    support::{
        proxy::{Kind, Proxy},
        service::Service,
    },
    *,
};

const BUDGET: u64 = 32 << 20;
const CLIENTS: u64 = 4;
const OUTAGE: Duration = Duration::from_secs(120);
const AROUND: Duration = Duration::from_secs(10);

/// Requests over twenty times the budget, of 1 to 128 KiB each, about 100 a second.
fn load(proxy: &Proxy, first: u64, is_done: &AtomicBool, counts: &[AtomicU64; 2]) {
    let mut client = proxy.client();
    for n in (first..).step_by(CLIENTS as usize).take_while(|_| !is_done.load(Relaxed)) {
        let draw = (n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as f64 / f64::from(1 << 24);
        let object = (10_000.0 * draw.powi(3)) as u64;
        let status = client(format!("/{}/{object}", 1024 + object * 7919 % 130_000).as_bytes(), "");
        counts[usize::from(!matches!(status, Ok(200)))].fetch_add(1, Relaxed);
        std::thread::sleep(Duration::from_millis(8));
    }
}

/// The least and the most that is held, as shares of the budget.
fn held(proxy: &Proxy, span: Duration) -> String {
    let (start, mut least, mut most) = (Instant::now(), u64::MAX, 0);
    while start.elapsed() < span {
        let bytes = proxy.stored_bytes();
        (least, most) = (least.min(bytes), most.max(bytes));
        std::thread::sleep(Duration::from_millis(170));
    }
    let [least, most] = [least, most].map(|bytes| 100.0 * bytes as f64 / BUDGET as f64);
    format!("{least:.1} to {most:.1}%")
}

fn row(kind: Kind, is_frozen: bool) -> String {
    // The proxy's own limit is far off, so that only the adapter can hold the budget.
    let mut proxy = Proxy::start(kind, 8 * BUDGET, |lines| lines.replace("levels=1:2", "levels=1"));
    proxy.capacity_bytes = BUDGET;
    let mut service = Service::start_on(support::free_port(), "");
    let _adapter = proxy.adapter(&service, "");
    let (is_done, counts) = (AtomicBool::new(false), Default::default());
    let [before, during, after] = std::thread::scope(|scope| {
        let (proxy, is_done, counts) = (&proxy, &is_done, &counts);
        (0..CLIENTS).for_each(|first| _ = scope.spawn(move || load(proxy, first, is_done, counts)));
        std::thread::sleep(AROUND);
        let before = held(proxy, AROUND);
        if is_frozen {
            service.process.signal(Signal::STOP)
        } else {
            service.process.kill()
        }
        let during = held(proxy, OUTAGE);
        if is_frozen {
            service.process.signal(Signal::CONT);
        } else {
            service = Service::start_on(service.port, "");
        }
        let after = held(proxy, AROUND);
        is_done.store(true, Relaxed);
        [before, during, after]
    });
    let [served, failed] = counts.map(AtomicU64::into_inner);
    let fate = if is_frozen { "frozen" } else { "killed" };
    format!("| {kind:?}, service {fate} | {before} | {during} | {after} | {served} | {failed} |")
}

pub fn run(_: &str) {
    heading("Proxy | Held before | In the outage | After it | Served | Failed");
    for is_frozen in [false, true] {
        let rows = drive::together(&[Kind::Squid, Kind::Nginx, Kind::Varnish], |&kind| {
            row(kind, is_frozen)
        });
        println!("{}", rows.join("\n"));
    }
}
