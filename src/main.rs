//! The `evictd` command.

/// Large caches are read at random, and mimalloc backs them with huge pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    evictd::run()
}
