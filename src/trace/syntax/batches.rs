//! Lines that hold a list of JSON records, as some cloud services write them.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// How deep a list is looked for, as in a search engine's `hits.hits`.
const MAX_DEPTH: usize = 2;

/// The records in a line that is a list of objects, or an object that is mostly one such list.
pub fn records(line: &[u8]) -> Option<Vec<&[u8]>> {
    list_in(serde_json::from_slice(line).ok()?, MAX_DEPTH)
}

fn list_in(value: &RawValue, depth: usize) -> Option<Vec<&[u8]>> {
    if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(value.get()) {
        let records: Vec<_> = items.iter().map(|item| item.get().as_bytes()).collect();
        return records.iter().all(|record| record.starts_with(b"{")).then_some(records);
    }
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(value.get()).ok()?;
    let largest = members.into_values().max_by_key(|member| member.get().len())?;
    let is_most = 3 * largest.get().len() > 2 * value.get().len();
    (is_most && depth > 0).then(|| list_in(largest, depth - 1))?
}
