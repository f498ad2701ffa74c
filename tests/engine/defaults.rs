//! What a user gets who names no objective.

use crate::support::{Run, evictd, shared};

#[test]
#[ignore = "needs the reference data"]
fn the_default_is_never_much_worse_than_lru_in_misses_or_bytes_on_reference_data() {
    for name in ["adaptsize", "cloudphysics", "lpdaac", "nasa"] {
        let rows = evictd("simulate --policy lru,learned --capacity 1%,10%,30%")
            .arg(shared(&format!("traces/{name}.csv.gz")))
            .json();
        let rows = rows.as_array().unwrap();
        assert_eq!(rows.len(), 6);
        for own in rows.iter().filter(|row| row["policy"] == "learned") {
            let is_baseline = |row: &&serde_json::Value| {
                row["policy"] == "lru" && row["capacity_bytes"] == own["capacity_bytes"]
            };
            let lru = rows.iter().find(is_baseline).unwrap();
            for ratio in ["hit_ratio", "byte_hit_ratio"] {
                let [own, lru] = [own, lru].map(|row| 1.0 - row[ratio].as_f64().unwrap());
                assert!(own <= lru * 1.015, "{name}, {ratio}: {own} against {lru}");
            }
        }
    }
}
