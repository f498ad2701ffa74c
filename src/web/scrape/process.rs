//! Facts about this process. Where there is no `/proc`, they are left out.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The value of a `Name: 123 kB` line, in bytes.
fn kib_line(file: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The files that may limit a process in these cgroups: those of its own, and of each above it.
fn limit_files(cgroups: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    // A container may see its own cgroup as the root, whatever its path.
    for line in cgroups.lines().chain(["0::/", "1:memory:/"]) {
        let (root, file, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => ("/sys/fs/cgroup", "memory.max", path),
            [_, "memory", path] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", path),
            _ => continue,
        };
        let levels = Path::new(path.trim_start_matches('/')).ancestors();
        files.extend(levels.map(|level| Path::new(root).join(level).join(file)));
    }
    files
}

/// Half of the container's or the machine's memory. The rest is for buffers, snapshots and growth.
pub fn default_memory_quota() -> u64 {
    let own = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = limit_files(&own)
        .into_iter()
        .filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.chain(kib_line("/proc/meminfo", "MemTotal:")).min().unwrap_or(8 << 30) / 2
}

pub fn resident_bytes() -> Option<u64> {
    kib_line("/proc/self/status", "VmRSS:")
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

#[test]
fn the_limits_of_a_systemd_unit_and_of_its_slice_are_read() {
    let files = limit_files("0::/system.slice/evictd.service\n");
    let expected =
        ["system.slice/evictd.service/memory.max", "system.slice/memory.max", "memory.max"];
    assert_eq!(files[..3], expected.map(|file| Path::new("/sys/fs/cgroup").join(file)));
}
