//! libCacheSim's oracleGeneral: records of time (u32, seconds), id (u64), size (u32) and the position
//! of the next request (i64), all little-endian.

pub const RECORD_BYTES: usize = 24;

pub struct Record {
    pub time_s: u32,
    pub id: u64,
    pub size_bytes: u32,
    next: i64,
}

impl Record {
    pub fn new(bytes: &[u8; RECORD_BYTES]) -> Self {
        fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
            std::array::from_fn(|offset| bytes[at + offset])
        }
        Self {
            time_s: u32::from_le_bytes(field(bytes, 0)),
            id: u64::from_le_bytes(field(bytes, 4)),
            size_bytes: u32::from_le_bytes(field(bytes, 12)),
            next: i64::from_le_bytes(field(bytes, 16)),
        }
    }
}

/// The format has no magic. But a position is small or marks "never", and text is neither.
pub fn resembles(head: &[u8]) -> bool {
    let (records, _) = head.as_chunks();
    let is_plausible = |bytes| matches!(Record::new(bytes).next, -2..0x100_0000_0000 | i64::MAX);
    head.iter().any(|&byte| byte != 0) && !records.is_empty() && records.iter().all(is_plausible)
}
