//! A `rock` store: one file of slots, and a table in shared memory with an anchor for each entry.
//!
//! Squid logs no removal from it, and leaves freed slots as they are. So the table is the only truth.
//! Its layout is not documented. The end of an anchor has been the same from Squid 5 to 7, and each
//! anchor is checked against the key in the slot that it points to.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use super::cache_file::{self, CacheFile};
use crate::adapter::Unit;

const FILE_HEADER_BYTES: u64 = 16 << 10;
const SLOT_HEADER_BYTES: usize = 40;
const TABLE_HEADER_BYTES: u64 = 16;
/// The part of an anchor from its key on. Before it come a lock and some flags.
const ANCHOR_TAIL_BYTES: usize = 72;
const ANCHORS_PER_CHUNK: u32 = 512;
/// Enough for the metadata and the headers of nearly any entry.
const HEAD_BYTES: usize = 8 << 10;

pub struct Rock {
    root: PathBuf,
    slots: File,
    table: File,
    pub slot_bytes: u64,
    anchors: u32,
    anchor_bytes: usize,
}

/// An entry that has been written whole.
#[derive(Clone, Copy)]
pub struct Anchor {
    pub number: u32,
    pub store_key: u128,
    /// With the headers of its slots.
    pub size_bytes: u64,
    /// Whether it has been evicted, and was in use then. Its slots are not free yet.
    pub is_marked: bool,
    pub has_readers: bool,
    used_s: u64,
    pub first_slot: u32,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Squid names the table after the store's path. That of a Squid that was killed may still be there.
fn table_path(root: &Path) -> Option<PathBuf> {
    let ending = format!(
        "{}_map_anchors.shm",
        root.to_string_lossy().trim_start_matches('/').replace('/', ".")
    );
    let tables =
        glob::glob(&format!("/dev/shm/*-{}", glob::Pattern::escape(&ending))).ok()?.flatten();
    let owner = root.join("rock").metadata().ok()?.uid();
    let tables = tables.filter_map(|path| Some((path.symlink_metadata().ok()?, path)));
    let tables = tables.filter(|(facts, _)| facts.is_file() && [owner, 0].contains(&facts.uid()));
    tables.max_by_key(|(facts, _)| facts.created().ok()).map(|(_, path)| path)
}

impl Rock {
    pub fn open(root: &Path, slot_bytes: u64) -> anyhow::Result<Self> {
        let open = |path: &Path| {
            File::open(path)
                .with_context(|| format!("cannot read {}; run as Squid's user", path.display()))
        };
        let slots = open(&root.join("rock"))?;
        let table = table_path(root).with_context(|| {
            format!(
                "/dev/shm has no table for {}; start Squid, and share /dev/shm with it",
                root.display()
            )
        })?;
        let (table, mut header) = (open(&table)?, [0; TABLE_HEADER_BYTES as usize]);
        table.read_exact_at(&mut header, 0)?;
        let anchors = field(&header, 8).map_or(0, u32::from_ne_bytes);
        let anchor_bytes =
            (table.metadata()?.len() - TABLE_HEADER_BYTES).checked_div(anchors.into());
        let anchor_bytes = anchor_bytes.unwrap_or(0) as usize / 8 * 8;
        ensure!(
            (ANCHOR_TAIL_BYTES + 24..=ANCHOR_TAIL_BYTES + 64).contains(&anchor_bytes)
                && slot_bytes > SLOT_HEADER_BYTES as u64,
            "this Squid's rock store is not laid out like those of Squid 5 to 7; use an aufs cache_dir"
        );
        Ok(Self { root: root.into(), slots, table, slot_bytes, anchors, anchor_bytes })
    }

    /// Takes up the table of a Squid that has restarted, and says whether there was one.
    pub fn reopen(&mut self) -> bool {
        let own = self.table.metadata().map(|facts| facts.ino()).ok();
        let is_new = table_path(&self.root)
            .is_some_and(|path| path.metadata().map(|facts| facts.ino()).ok() != own);
        is_new && Self::open(&self.root, self.slot_bytes).map(|new| *self = new).is_ok()
    }

    /// The numbers of the nth chunk's anchors, or `None` past the last.
    pub fn chunk(&self, nth: u32) -> Option<std::ops::Range<u32>> {
        let start = nth.checked_mul(ANCHORS_PER_CHUNK).filter(|&start| start < self.anchors)?;
        Some(start..self.anchors.min(start.saturating_add(ANCHORS_PER_CHUNK)))
    }

    /// What is at each of these places.
    pub fn anchors(&self, numbers: std::ops::Range<u32>) -> io::Result<Vec<Option<Anchor>>> {
        let mut bytes = vec![0; numbers.len() * self.anchor_bytes];
        let offset = TABLE_HEADER_BYTES + u64::from(numbers.start) * self.anchor_bytes as u64;
        self.table.read_exact_at(&mut bytes, offset)?;
        Ok(bytes
            .chunks(self.anchor_bytes)
            .zip(numbers)
            .map(|(bytes, number)| self.parse(bytes, number))
            .collect())
    }

    pub fn anchor(&self, number: u32) -> Option<Anchor> {
        self.anchors(number..number.checked_add(1)?).ok()?.pop()?
    }

    /// The tail is the key, four times, the size, eight bytes of flags, and the first slot.
    fn parse(&self, bytes: &[u8], number: u32) -> Option<Anchor> {
        let tail = bytes.len() - ANCHOR_TAIL_BYTES;
        let store_key = u128::from_be_bytes(field(bytes, tail)?);
        let content_bytes = u64::from_ne_bytes(field(bytes, tail + 48)?);
        let slots = content_bytes.div_ceil(self.slot_bytes - SLOT_HEADER_BYTES as u64);
        let anchor = Anchor {
            number,
            store_key,
            size_bytes: content_bytes
                .saturating_add(slots.saturating_mul(SLOT_HEADER_BYTES as u64)),
            // The lock ends with two counts, and the first flag follows it.
            is_marked: *bytes.get(16)? != 0,
            has_readers: field(bytes, 0)? != [0; 4],
            used_s: u64::from_ne_bytes(field(bytes, tail + 24)?),
            first_slot: i32::from_ne_bytes(field(bytes, tail + 64)?).try_into().ok()?,
        };
        (store_key != 0 && content_bytes > 0).then_some(anchor)
    }

    /// `None` if its slots have been given to another entry meanwhile.
    pub fn read(&self, anchor: &Anchor) -> io::Result<Option<CacheFile>> {
        let (mut head, mut next) = (Vec::new(), Some(anchor.first_slot));
        let mut slot = vec![0; (self.slot_bytes as usize).min(SLOT_HEADER_BYTES + HEAD_BYTES)];
        while let Some(number) = next
            && head.len() < HEAD_BYTES
        {
            let offset =
                u64::from(number).saturating_mul(self.slot_bytes).saturating_add(FILE_HEADER_BYTES);
            let count = self.slots.read_at(&mut slot, offset)?;
            let Some((header, payload)) = slot[..count].split_at_checked(SLOT_HEADER_BYTES) else {
                break;
            };
            let payload_bytes = field(header, 24).map_or(0, u32::from_ne_bytes) as usize;
            if field(header, 0).map(u128::from_be_bytes) != Some(anchor.store_key)
                || payload_bytes == 0
            {
                break;
            }
            head.extend(&payload[..payload_bytes.min(payload.len())]);
            next = field(header, 36).and_then(|next| i32::from_ne_bytes(next).try_into().ok());
        }
        let file = cache_file::parse(&head, anchor.used_s.min(u32::MAX.into()) * 1000);
        Ok(file.map(|file| CacheFile {
            store_key: anchor.store_key,
            unit: Unit { size_bytes: anchor.size_bytes, ..file.unit },
        }))
    }
}
