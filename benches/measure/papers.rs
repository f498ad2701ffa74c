//! The three papers' experiments, with their own figures in brackets.

use super::{support::Run, *};

const MB: u64 = 1_000_000;

fn percent(ratio: f64) -> String {
    format!("{:.1}", 100.0 * ratio)
}

pub fn run(nasa_log: &str) {
    let generated = Spool::new(&mut Workload { requests: 500_000, ..Workload::default() }).unwrap();
    alfur(&generated);
    classifiers(nasa_log);
    combined(&generated);
}

fn alfur(spool: &Spool) {
    // HR, then BHR, at each size.
    const PAPER: [(&str, [[f64; 5]; 2]); 5] = [
        ("alfur", [[83.33, 85.83, 84.13, 34.75, 74.87], [48.32, 60.31, 53.92, 16.02, 40.3]]),
        ("lfu", [[83.33, 40.94, 38.88, 47.29, 10.83], [48.32, 42.33, 35.45, 47.0, 18.73]]),
        ("lru", [[55.73, 47.9, 13.11, 10.04, 14.77], [60.53, 55.29, 13.75, 15.6, 12.51]]),
        ("size", [[65.28, 39.05, 13.11, 10.04, 14.16], [66.68, 39.22, 15.16, 17.11, 9.29]]),
        ("pccia", [[57.61, 43.39, 12.41, 16.48, 13.76], [59.93, 49.24, 13.67, 20.0, 16.68]]),
    ];
    let ours = PAPER.map(|(policy, _)| {
        [1, 6, 500, 800, 1000].map(|size| score(spool, config(policy, size * MB, Objective::Hits)))
    });
    for (at, (name, measure)) in
        [("HR", Counters::hit_ratio as fn(&Counters) -> f64), ("BHR", Counters::byte_hit_ratio)]
            .into_iter()
            .enumerate()
    {
        heading(&format!("{name}, % | 1 MB | 6 MB | 500 MB | 800 MB | 1 GB | Mean"));
        for ((policy, paper), ours) in PAPER.iter().zip(&ours) {
            let mut pairs: Vec<(f64, f64)> = ours.iter().map(measure).zip(paper[at]).collect();
            pairs.push(
                pairs
                    .iter()
                    .fold((0.0, 0.0), |mean, pair| (mean.0 + pair.0 / 5.0, mean.1 + pair.1 / 5.0)),
            );
            let cells: Vec<_> = pairs
                .iter()
                .map(|&(ours, theirs)| format!("{} ({theirs:.1})", percent(ours)))
                .collect();
            println!("| {policy} | {} |", cells.join(" | "));
        }
    }
}

fn classifiers(log: &str) {
    const TABLE_3: [(&str, [f64; 3]); 2] =
        [("nb", [80.192, 77.731, 90.211]), ("c45", [80.286, 78.361, 91.762])];
    // HR, then BHR, at each size.
    const TABLE_5: [(&str, [[f64; 5]; 2]); 4] = [
        ("size", [[3.3, 11.6, 34.7, 49.1, 64.9], [0.2, 2.2, 16.3, 29.2, 47.2]]),
        ("nb-size", [[6.2, 19.1, 58.2, 78.2, 94.5], [0.7, 5.8, 39.2, 65.0, 90.2]]),
        ("hybrid", [[3.4, 15.5, 39.0, 51.0, 67.4], [1.2, 14.4, 32.0, 43.5, 60.7]]),
        ("c45-hybrid", [[9.2, 28.9, 70.7, 86.6, 96.5], [8.3, 24.7, 65.3, 84.0, 96.1]]),
    ];
    let folder = tempfile::tempdir().unwrap();
    heading("Classifier, % | CCR | TPR | TNR | CCR of the majority class | CCR, split by time");
    for (name, paper) in TABLE_3 {
        let train =
            |more: &str| support::evictd(&format!("train {log} --classifier {name} {more}")).json();
        let (scores, by_time) =
            (train(&format!("--model {}/{name}", folder.path().display())), train("--split time"));
        let show = |value: &serde_json::Value| percent(value.as_f64().unwrap());
        let cells: Vec<_> = ["ccr", "tpr", "tnr"]
            .iter()
            .zip(paper)
            .map(|(rate, theirs)| format!("{} ({theirs:.1})", show(&scores[0][rate])))
            .collect();
        println!(
            "| {name} | {} | {} | {} |",
            cells.join(" | "),
            show(&scores[1]["ccr"]),
            show(&by_time[0]["ccr"])
        );
    }
    let spool = Spool::new(&mut logs(log)).unwrap();
    heading("HR / BHR, % | 0.05% | 0.5% | 5% | 10% | 20%");
    for (policy, [hits, bytes]) in TABLE_5 {
        let file = policy
            .split_once('-')
            .map(|(classifier, _)| std::fs::read(folder.path().join(classifier)).unwrap());
        let model = file.map(|bytes| classifier::Model::from_bytes(&bytes).unwrap());
        let cells = [5, 50, 500, 1000, 2000].into_iter().enumerate().map(|(at, share)| {
            let job = Job {
                classifier: model.clone(),
                ..Job::new(config(
                    policy,
                    spool.summary().distinct_bytes * share / 10_000,
                    Objective::Hits,
                ))
            };
            let ours = support::simulate(&spool, &job).counters;
            format!(
                "{} / {} ({:.1} / {:.1})",
                percent(ours.hit_ratio()),
                percent(ours.byte_hit_ratio()),
                hits[at],
                bytes[at]
            )
        });
        println!("| {policy} | {} |", cells.collect::<Vec<_>>().join(" | "));
    }
}

fn combined(spool: &Spool) {
    // The paper's text gives these at 50 MB, and only a graph for the rest.
    const PAPER: [(&str, &str); 7] = [
        ("fifo", " (38)"),
        ("lru", " (45)"),
        ("lfu", " (47)"),
        ("fifo-lru", " (74)"),
        ("fifo-lfu", ""),
        ("lru-lfu", ""),
        ("fifo-lru-lfu", " (87)"),
    ];
    heading(
        "HR, % | 50 MB | 100 MB | 150 MB | 200 MB | 250 MB | Mean response at 50 MB, ms | Hit throughput at 50 MB, kB/s",
    );
    for (policy, paper) in PAPER {
        let ours = [50, 100, 150, 200, 250]
            .map(|size| score(spool, config(policy, size * MB, Objective::Hits)));
        let cells = ours.map(|counters| percent(counters.hit_ratio()));
        let response_ms = (ours[0].fetch_ms - ours[0].saved_ms) / u128::from(ours[0].requests);
        let throughput = ours[0].hit_bytes / u128::from(spool.summary().duration_ms);
        println!(
            "| {policy} | {}{paper} | {} | {response_ms} | {throughput} |",
            cells[0],
            cells[1..].join(" | ")
        );
    }
}
