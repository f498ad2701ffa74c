//! Finds the columns of a table with no header, from their values alone.

use foldhash::{HashMap, HashSet};

use super::{
    Field, Mapping, Sample,
    choose::{is_clock, is_status},
};
use crate::trace::{number, syntax::Column};

fn is_url(value: &[u8]) -> bool {
    value.starts_with(b"/") || value.starts_with(b"http://") || value.starts_with(b"https://")
}

/// Whether `size` differs between URLs and, as far as the sample shows, not between requests for one.
fn is_size_of(sample: &Sample, url: &Column, size: &Column, status: &Column) -> bool {
    let (mut last_sizes, mut sizes) = (HashMap::default(), HashSet::default());
    let (mut repeats, mut changes) = (0, 0);
    for row in sample.rows.iter().filter(|row| row.get(status) == Some(b"200")) {
        sizes.insert(row.get(size));
        if let Some(last) = last_sizes.insert(row.get(url), row.get(size)) {
            repeats += 1;
            changes += usize::from(last != row.get(size));
        }
    }
    sizes.len() > 1 && 2 * changes <= repeats
}

/// `None` if it is no web log. It is an error if several columns could be one field.
pub fn by_values(sample: &Sample) -> Option<Result<Mapping, String>> {
    let columns = |test: fn(&[u8]) -> bool| -> Vec<(usize, &Column)> {
        let numbered = (1..).zip(sample.columns.iter().map(|(column, _)| column));
        numbered.filter(|(_, own)| sample.is_filled(own) && sample.mostly(own, test)).collect()
    };
    let (urls, statuses) = (columns(is_url), columns(|own| is_status(own) && own != b"0"));
    let is_count = |value: &[u8]| value.len() < 15 && number(value).is_some() && !is_clock(value);
    if urls.is_empty() {
        return None;
    }
    let &(_, status) = statuses.first()?;
    let mut counts = columns(is_count);
    counts.retain(|count| !statuses.contains(count));
    let pairs = urls.iter().flat_map(|url| counts.iter().map(move |size| (*url, *size)));
    let pairs: Vec<_> =
        pairs.filter(|((_, url), (_, size))| is_size_of(sample, url, size, status)).collect();
    let ambiguous = |field: &str, a: usize, b: usize| {
        Err(format!(
            "columns {a} and {b} could each be the {field}; pick one with --field {field}=N"
        ))
    };
    Some(match pairs[..] {
        [] => return None,
        [((a, _), _), .., ((b, _), _)] if a != b => ambiguous("key", a, b),
        [(_, (a, _)), (_, (b, _)), ..] => ambiguous("size", a, b),
        [((key_at, key), (size_at, size))] => {
            let mut mapping = Mapping::default();
            for (field, column) in [(Field::Key, key), (Field::Size, size), (Field::Status, status)]
            {
                mapping.set(field, Some(column.clone()));
            }
            mapping
                .guesses
                .push(format!("column {key_at} is the key and column {size_at} the size"));
            Ok(mapping)
        }
    })
}
