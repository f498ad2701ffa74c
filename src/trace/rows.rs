//! Training rows from a whole trace, and the score of a classifier on them.

use foldhash::HashMap;

use super::{Source, TraceError};
use crate::{
    base::fingerprint,
    policy::{
        Request, Url,
        classifier::{Model, Row, Visits},
    },
};

/// One row per request, in order. As in the papers, a request near the end of the trace whose key
/// does not return counts as not revisited, though its window is still open.
pub fn labelled_rows(
    source: &mut dyn Source,
    window_ms: u64,
    keep_dynamic: bool,
) -> Result<Vec<Row>, TraceError> {
    let mut rows: Vec<Row> = Vec::new();
    let mut pasts: HashMap<u64, (Visits, usize)> = HashMap::default();
    let mut time_ms = 0;
    source.read(&mut |event| {
        if !keep_dynamic && Url::new(event.key).is_dynamic() {
            return true;
        }
        time_ms = event.time_ms.max(time_ms);
        let (visits, last_row) = pasts.entry(fingerprint(event.key)).or_default();
        if visits.count > 0 {
            rows[*last_row].revisited = time_ms - visits.last_ms <= window_ms;
        }
        *last_row = rows.len();
        let (key, bytes, fetch_ms) = (event.key, event.size_bytes, event.fetch_ms);
        let content_type = event.content_type;
        let request = Request { key, bytes, time_ms, fetch_ms, content_type, ..Request::default() };
        rows.push(Row { features: visits.visit(&request, window_ms), revisited: false });
        true
    })?;
    Ok(rows)
}

/// Test rows by their class, then by the class predicted. Revisited is the positive class.
#[derive(Debug, Clone, Copy)]
pub struct Confusion(pub [[u64; 2]; 2]);

impl Confusion {
    pub fn of(model: &Model, rows: &[Row]) -> Self {
        Self::by(rows, |row| model.predict(&row.features) >= 0.5)
    }

    /// The score of always predicting the class that is most common in `training`.
    pub fn of_majority(training: &[Row], rows: &[Row]) -> Self {
        let majority = training.iter().filter(|row| row.revisited).count() * 2 >= training.len();
        Self::by(rows, |_| majority)
    }

    fn by(rows: &[Row], predict: impl Fn(&Row) -> bool) -> Self {
        let mut counts = [[0; 2]; 2];
        rows.iter()
            .for_each(|row| counts[usize::from(row.revisited)][usize::from(predict(row))] += 1);
        Self(counts)
    }

    /// The correct classification rate, the true positive rate and the true negative rate.
    pub fn rates(&self) -> [f64; 3] {
        let [[tn, fp], [fn_, tp]] = self.0.map(|row| row.map(|count| count as f64));
        let ratio = crate::cache::ratio;
        [ratio(tp + tn, tp + tn + fp + fn_), ratio(tp, tp + fn_), ratio(tn, tn + fp)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{cache::Event, policy::classifier::Features};

    /// Tables 5 and 6 of Ali, Shamsuddin and Ismail (2012): id, time in hundredths of a second, the
    /// six inputs, and the label.
    const TABLE: [(u8, u64, [f32; 5], u8, bool); 12] = [
        (1, 128_234_890_573, [1800.0, 1.0, 1.0, 33.0, 33070.0], 5, true),
        (2, 128_234_890_741, [1800.0, 1.0, 1.0, 703.0, 14179.0], 2, false),
        (3, 128_234_890_847, [1800.0, 1.0, 1.0, 284.0, 1276.0], 2, false),
        (4, 128_234_957_875, [1800.0, 1.0, 1.0, 154.0, 24612.0], 1, true),
        (1, 128_234_966_161, [1800.0, 2.0, 2.0, 31.0, 33070.0], 5, false),
        (5, 128_234_967_535, [1800.0, 1.0, 1.0, 203.0, 5592.0], 1, false),
        (6, 128_234_968_890, [1800.0, 1.0, 1.0, 231.0, 34796.0], 1, false),
        (4, 128_234_975_372, [1800.0, 2.0, 2.0, 375.0, 24612.0], 1, true),
        (4, 128_235_046_401, [1800.0, 3.0, 3.0, 133.0, 24612.0], 1, false),
        (1, 128_235_188_776, [2226.15, 3.0, 1.0, 135.0, 33070.0], 5, true),
        (4, 128_235_260_909, [2145.08, 4.0, 1.0, 55.0, 24612.0], 1, false),
        (1, 128_235_286_156, [1800.0, 4.0, 2.0, 111.0, 33070.0], 5, false),
    ];

    struct Table;

    impl Source for Table {
        fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
            let types = ["", "text/html", "image/gif", "", "", "application/zip"];
            for (id, time, [.., fetch_ms, size], kind, _) in TABLE {
                let (time_ms, content_type) = (time * 10, types[usize::from(kind)]);
                let fetch_ms = fetch_ms as u32;
                each(Event {
                    time_ms,
                    fetch_ms,
                    content_type,
                    ..Event::access(&[id], size as u64)
                });
            }
            Ok(())
        }
    }

    #[test]
    fn the_extractor_reproduces_the_papers_table() {
        let describe = |features: Features| (features.numbers(), features.kind);
        let rows = labelled_rows(&mut Table, 1_800_000, false).unwrap();
        let rows: Vec<_> = rows.iter().map(|row| (describe(row.features), row.revisited)).collect();
        assert_eq!(rows, TABLE.map(|(_, _, numbers, kind, label)| ((numbers, kind), label)));
    }
}
