//! Facts about this process. Where there is no `/proc`, they are left out.

use std::fs;

/// The value of a `Name: 123 kB` line, in bytes.
fn kib_line(file: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// Half of the container's or the machine's memory. The rest is for buffers, snapshots and growth.
pub fn default_memory_quota() -> u64 {
    let cgroups = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits =
        cgroups.iter().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.chain(kib_line("/proc/meminfo", "MemTotal:")).min().unwrap_or(8 << 30) / 2
}

/// The name, help and value of each.
pub fn gauges(started_ms: u64) -> impl Iterator<Item = (&'static str, &'static str, f64)> {
    let memory = |name| kib_line("/proc/self/status", name).map(|bytes| bytes as f64);
    let open = fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count() as f64);
    let most = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    let gauges = [
        ("process_resident_memory_bytes", "Resident memory.", memory("VmRSS:")),
        ("process_virtual_memory_bytes", "Virtual memory.", memory("VmSize:")),
        ("process_start_time_seconds", "When the process started.", Some(started_ms as f64 / 1e3)),
        ("process_open_fds", "Open file descriptors.", open),
        ("process_max_fds", "The limit on file descriptors.", most.map(|most| most as f64)),
    ];
    gauges.into_iter().filter_map(|(name, help, value)| Some((name, help, value?)))
}

/// The exporter's counters are whole numbers, so this one is written by hand.
pub fn cpu_seconds_text() -> String {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    let (name, seconds) =
        ("process_cpu_seconds_total", time.tv_sec as f64 + time.tv_nsec as f64 / 1e9);
    format!("# HELP {name} User and system CPU time.\n# TYPE {name} counter\n{name} {seconds}\n")
}
