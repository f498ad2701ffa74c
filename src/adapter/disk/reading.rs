//! Reads the starts of many files at once, as the first listing of a store must.

use std::{fs::File, io, num::NonZeroU64, os::fd::OwnedFd, path::Path, thread};

use rustix::fs::{Advice, Mode, OFlags, fadvise};

/// The most to read at once, since each takes a descriptor.
pub const FILES_PER_BATCH: usize = 256;
const MIN_FILES_TO_SHARE: usize = 32;
const START_BYTES: u64 = 4096;

pub fn open(path: &Path) -> io::Result<File> {
    Ok(open_with(|flags| rustix::fs::open(path, flags, Mode::empty()))?)
}

/// Has `open` open a file for reading, so that its time of access is left alone where this user may.
pub fn open_with(open: impl Fn(OFlags) -> rustix::io::Result<OwnedFd>) -> rustix::io::Result<File> {
    let flags =
        OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
    let opened = match open(flags | OFlags::NOATIME) {
        Err(rustix::io::Errno::PERM) => open(flags),
        opened => opened,
    };
    opened.map(File::from)
}

/// Gives what `read` makes of each item's file, in order, or else why that could not be opened.
///
/// All are announced to the disk before any is read, so that it works on many at once. What remains is
/// mostly the kernel's work on each file, of which a second thread takes half.
pub fn read_all<T: Sync, R: Send>(
    items: &[T],
    open: impl Fn(&T) -> io::Result<File> + Sync,
    read: impl Fn(&File) -> R + Sync,
) -> Vec<io::Result<R>> {
    let read_part = |part: &[T]| -> Vec<io::Result<R>> {
        let files: Vec<_> = part.iter().map(&open).collect();
        if files.len() > 1 {
            files.iter().flatten().for_each(announce);
        }
        files.into_iter().map(|file| Ok(read(&file?))).collect()
    };
    items.chunks(FILES_PER_BATCH).flat_map(|batch| in_two_halves(batch, read_part)).collect()
}

fn in_two_halves<T: Sync, R: Send>(items: &[T], work: impl Fn(&[T]) -> Vec<R> + Sync) -> Vec<R> {
    if items.len() < MIN_FILES_TO_SHARE {
        return work(items);
    }
    let (first, second) = items.split_at(items.len() / 2);
    thread::scope(|scope| {
        let helper = thread::Builder::new().spawn_scoped(scope, || work(second));
        let mut results = work(first);
        let of_helper = helper.ok().and_then(|helper| helper.join().ok());
        results.extend(of_helper.unwrap_or_else(|| work(second)));
        results
    })
}

fn announce(file: &File) {
    // It is only advice.
    let _ = fadvise(file, 0, NonZeroU64::new(START_BYTES), Advice::WillNeed);
}

#[test]
fn results_keep_their_order_and_a_missing_file_stops_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = |n: &u32| folder.path().join(n.to_string());
    let numbers: Vec<u32> = (0..270).collect();
    let expected: Vec<_> = numbers.iter().map(|n| (n % 7 > 0).then(|| n.to_string())).collect();
    for (n, text) in numbers.iter().zip(&expected) {
        if let Some(text) = text {
            std::fs::write(path(n), text).unwrap();
        }
    }
    let read =
        read_all(&numbers, |n| File::open(path(n)), |file| io::read_to_string(file).unwrap());
    assert_eq!(read.into_iter().map(Result::ok).collect::<Vec<_>>(), expected);
}
