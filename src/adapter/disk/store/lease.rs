//! Asks the kernel whether any process has a file open for writing.

use std::{fs::File, io, os::fd::AsRawFd};

/// The same on every architecture that Linux has but one, PA-RISC.
const F_SETSIG: libc::c_int = 10;

/// The kernel grants a read lease only if none has. Closing `file` ends the lease.
///
/// It answers only the file's owner and root. To others no file is being written.
#[expect(
    unsafe_code,
    reason = "no safe crate has leases, and nothing else gives this answer in one call"
)]
pub fn is_being_written(file: File) -> bool {
    let fd = file.as_raw_fd();
    // SAFETY: `file` keeps `fd` open, and both commands take an integer and touch no memory.
    let result = unsafe {
        // A writer that comes during the lease raises a signal. The usual one would end this process.
        libc::fcntl(fd, F_SETSIG, libc::SIGURG);
        libc::fcntl(fd, libc::F_SETLEASE, libc::F_RDLCK)
    };
    result != 0 && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
}

#[test]
fn a_writer_is_seen_and_a_reader_is_not() {
    let (writer, path) = tempfile::NamedTempFile::new().unwrap().into_parts();
    let _reader = File::open(&path).unwrap();
    assert!(is_being_written(File::open(&path).unwrap()));
    drop(writer);
    assert!(!is_being_written(File::open(&path).unwrap()));
}
