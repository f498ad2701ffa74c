//! Against libCacheSim's results on the reference traces.

use evictd::internals::*;

use crate::support::{shared, simulate};

/// Our name, libCacheSim's, and how far apart a ratio may be. Its own are printed to six decimals.
const TOLERANCES: [(&str, &str, f64); 6] = [
    ("fifo", "FIFO", 5.01e-7),
    ("lru", "LRU", 5.01e-7),
    ("lfu", "LFU", 0.01),
    ("sieve", "Sieve", 0.01),
    ("s3fifo", "S3FIFO", 0.02),
    ("gdsf", "GDSF", 0.02),
];

#[test]
#[ignore = "needs the reference data"]
fn the_shared_policies_give_libcachesims_ratios_on_reference_data() {
    let folder = shared("traces");
    let results = std::fs::read_to_string(folder.join("peer-results.csv")).unwrap();
    let rows: Vec<Vec<&str>> =
        results.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let mut compared = 0;
    for rows in rows.chunk_by(|a, b| a[0] == b[0]) {
        let path = folder.join(format!("{}.csv.gz", rows[0][0]));
        let spool = Spool::new(&mut Logs::new(vec![path], ReadOptions::default())).unwrap();
        for row in rows {
            let Some(&(policy, _, tolerance)) = TOLERANCES.iter().find(|known| known.1 == row[3])
            else {
                continue;
            };
            let capacity = spool.summary().distinct_bytes / if row[1] == "0.1" { 10 } else { 100 };
            assert_eq!(capacity.to_string(), row[2]);
            let ours = simulate(&spool, &Job::new(Config::new(capacity, policy.parse().unwrap())))
                .counters;
            for (ours, theirs) in [(ours.hit_ratio(), row[4]), (ours.byte_hit_ratio(), row[5])] {
                assert!(
                    (1.0 - ours - theirs.parse::<f64>().unwrap()).abs() <= tolerance,
                    "{row:?}: {}",
                    1.0 - ours
                );
            }
            compared += 1;
        }
    }
    assert_eq!(compared, 12 * TOLERANCES.len());
}
