//! Finds which column holds which field, from the columns' names and from what a sample has in them.

use super::{
    Field, FieldChoice, Mapping,
    cache_status::{Spelling, is_flag},
    names::{NAMES, Names, plain, unit_us},
    values::{date_ms, decimal, seconds, status_of},
};
use crate::trace::{
    CacheStatus, number,
    syntax::{Cells, Column, is_method},
    thousandths,
};

const USUAL_STATUSES: [u64; 28] = [
    0, 101, 200, 201, 202, 204, 206, 301, 302, 303, 304, 307, 308, 400, 401, 403, 404, 405, 407,
    408, 410, 416, 429, 444, 499, 500, 502, 503,
];

/// The first records of a file.
pub struct Sample {
    pub rows: Vec<Cells>,
    /// A column with no name can be found only by its values.
    pub columns: Vec<(Column, String)>,
    pub is_json: bool,
}

fn text(value: &[u8]) -> &str {
    str::from_utf8(value).unwrap_or("")
}

pub fn is_status(value: &[u8]) -> bool {
    value.len() >= 3
        && status_of(value).is_some_and(|status| USUAL_STATUSES.contains(&status) || status == 504)
}

pub fn is_request(value: &[u8]) -> bool {
    value.contains(&b' ') && value.split(|&byte| byte == b' ').next().is_some_and(is_method)
}

pub fn is_clock(value: &[u8]) -> bool {
    let whole = value.split(|&byte| byte == b'.').next().and_then(number);
    let is_epoch = whole.is_some_and(|whole| {
        [1, 1000, 1_000_000, 1_000_000_000]
            .iter()
            .any(|unit| (600_000_000..4_000_000_000).contains(&(whole / unit)))
    });
    is_epoch && value.iter().filter(|&&byte| byte == b'.').count() < 2
        || value.contains(&b':') && date_ms(text(value), None).is_some()
}

fn is_time_of_day(value: &[u8]) -> bool {
    matches!(value, [b'0'..=b'9', b'0'..=b'9', b':', ..] | [b'0'..=b'9', b':', ..])
}

pub fn is_address(value: &[u8]) -> bool {
    let bare = text(value).rsplit_once(':').map_or(text(value), |(host, _)| host);
    [text(value), bare].iter().any(|address| address.parse::<std::net::IpAddr>().is_ok())
}

/// Whether a line names columns, with at least two of the three that matter. `asked` are from `--field`.
pub fn is_header(names: &[String], asked: &[FieldChoice]) -> bool {
    let is_value = |name: &String| {
        name.len() > 80
            || name.contains("://")
            || name.starts_with('/')
            || thousandths(name.as_bytes()).is_some()
    };
    let has = |own: &&Names| {
        let is_asked = |name: &String| {
            asked
                .iter()
                .any(|choice| choice.field == own.field && plain(&choice.column) == plain(name))
        };
        // The last pattern for a time matches any name, so it is no sign of a header.
        let last = own.rank("").map_or(usize::MAX, |(rank, _)| rank);
        names
            .iter()
            .any(|name| is_asked(name) || own.rank(name).is_some_and(|(rank, _)| rank < last))
    };
    !names.iter().any(is_value) && names.len() > 1 && NAMES[..3].iter().filter(has).count() >= 2
}

impl Sample {
    /// The values that a column has, without the marks for none.
    pub fn values<'a>(&'a self, column: &'a Column) -> impl Iterator<Item = &'a [u8]> {
        self.rows
            .iter()
            .filter_map(|row| row.get(column))
            .filter(|value| !matches!(*value, b"" | b"-"))
    }

    /// Whether four in five of a column's values pass, and it has some.
    pub fn mostly(&self, column: &Column, test: impl Fn(&[u8]) -> bool) -> bool {
        let (passed, all) = self
            .values(column)
            .fold((0, 0), |(passed, all), value| (passed + usize::from(test(value)), all + 1));
        all > 0 && passed * 5 >= all * 4
    }

    /// Whether a column has a value in at least half of the rows.
    pub fn is_filled(&self, column: &Column) -> bool {
        self.values(column).count() * 2 >= self.rows.len()
    }

    fn fits(&self, field: Field, column: &Column, name: &str, mapping: &Mapping) -> bool {
        let mostly = |test: &dyn Fn(&[u8]) -> bool| self.mostly(column, test);
        let is_empty = self.values(column).next().is_none();
        let is_number = |value: &[u8]| decimal(value, false).is_ok();
        match field {
            Field::Key => {
                let numbers: Vec<_> = self.values(column).map(number).collect();
                let counts_rows = numbers.len() > 2
                    && numbers
                        .windows(2)
                        .all(|pair| pair[0].is_some() && pair[0].map(|n| n + 1) == pair[1]);
                !is_empty
                    && !counts_rows
                    && (!plain(name).contains("request")
                        || plain(name).contains("ur")
                        || mostly(&|value| value.contains(&b'/')))
            }
            Field::Size | Field::ObjectSize | Field::TtlMs | Field::Hops => mostly(&is_number),
            Field::FetchTime => {
                is_empty || mostly(&|value| is_number(seconds(value)) && !is_clock(value))
            }
            Field::Time => {
                self.is_filled(column)
                    && mostly(&|value| is_clock(value) || is_time_of_day(value) && !name.is_empty())
            }
            Field::Date => {
                mapping.column(Field::Time).is_some_and(|time| self.mostly(time, is_time_of_day))
            }
            Field::Host => {
                // A client's address, under a name such as `host` that shippers use for it.
                let mut hosts: Vec<_> = self.values(column).collect();
                hosts.sort_unstable();
                hosts.dedup();
                !(is_empty || mostly(&is_address) && hosts.len() > 1)
            }
            Field::Method => {
                self.is_filled(column)
                    && mostly(&|value| {
                        is_method(&value.to_ascii_uppercase())
                            && (plain(name).contains("method") || is_method(value))
                    })
            }
            Field::Status => self.is_filled(column) && mostly(&is_status),
            Field::CacheStatus => {
                let is_telling = |value: &[u8]| {
                    CacheStatus::parse(value)
                        .is_some_and(|cache_status| cache_status != CacheStatus::Uncacheable)
                };
                let is_named = plain(name).contains("cache") || plain(name).contains("result");
                let is_known = |value: &[u8]| {
                    CacheStatus::parse(value).is_some()
                        || value.starts_with(b"NONE")
                        || is_named && value.len() < 20 && !is_number(value)
                };
                let has_words = mostly(&is_known)
                    && self.values(column).any(|value| {
                        is_telling(value) || is_named && CacheStatus::parse(value).is_some()
                    });
                has_words
                    || mostly(&is_flag) && Spelling::of_flags(name).is_some()
                    || is_empty && plain(name).ends_with("cachestatus")
            }
            Field::FromClient => mostly(&is_flag),
            // Any text will do for the rest.
            _ => true,
        }
    }

    fn pick(&self, names: &Names, mapping: &mut Mapping) -> Result<Option<usize>, String> {
        let ranked =
            self.columns.iter().enumerate().filter(|(_, (column, _))| !mapping.uses(column));
        let mut ranked: Vec<_> =
            ranked.filter_map(|(at, (_, name))| Some((names.rank(name)?, at))).collect();
        ranked.sort_unstable();
        let mut fitting = ranked.iter().filter(|(_, at)| {
            self.fits(names.field, &self.columns[*at].0, &self.columns[*at].1, mapping)
        });
        let (fitting, runner_up) = (fitting.next(), fitting.next());
        let is_required = matches!(names.field, Field::Key | Field::Size);
        // A column named `date` serves as the time if there is no better one.
        let is_usable = |name: &str| {
            is_required
                && !name.contains('.')
                && names.likely.split_ascii_whitespace().any(|own| own == plain(name))
                || names.field == Field::Time && plain(name) == "date"
        };
        let fallback =
            || ranked.iter().find(|((_, is_sure), at)| *is_sure || is_usable(&self.columns[*at].1));
        let Some(&((rank, _), at)) = fitting.or_else(fallback) else { return Ok(None) };
        let (name, field) = (&self.columns[at].1, names.field.name());
        if is_required && names.is_guess(rank) {
            let differs = |other: usize| {
                !self.values(&self.columns[at].0).eq(self.values(&self.columns[other].0))
            };
            if let Some(&((other_rank, _), other)) = runner_up
                && other_rank == rank
                && differs(other)
            {
                let other = &self.columns[other].1;
                return Err(format!(
                    "{name:?} and {other:?} could each be the {field}; pick one with --field {field}=COLUMN"
                ));
            }
            mapping.guesses.push(format!("{name:?} is the {field}"));
        }
        let is_repeated =
            self.columns.iter().filter(|(_, other)| plain(other) == plain(name)).count() > 1;
        if is_repeated
            && !name.is_empty()
            && !self.is_json
            && (is_required || names.field == Field::Time)
        {
            return Err(format!(
                "two columns are named {name:?}; pick one by number, with --field {field}={}",
                at + 1
            ));
        }
        Ok(Some(at))
    }

    fn asked_for(&self, choice: &FieldChoice) -> Result<(Column, String), String> {
        let wanted = choice.column.trim_start_matches(['$', '.']);
        let by = |is_match: &dyn Fn(&str) -> bool| {
            self.columns.iter().find(|(_, name)| !name.is_empty() && is_match(name)).cloned()
        };
        let by_number = choice
            .number()
            .filter(|&n| {
                self.rows.is_empty() || self.rows.iter().any(|row| row.iter().count() >= n)
            })
            .map(|n| {
                let column = Column::At(n - 1);
                self.columns
                    .iter()
                    .find(|(own, _)| *own == column)
                    .cloned()
                    .unwrap_or((column, String::new()))
            });
        by_number
            .or_else(|| by(&|name| name == wanted))
            .or_else(|| by(&|name| plain(name) == plain(wanted)))
            .ok_or_else(|| {
                format!(
                    "--field {}={} names no column{}",
                    choice.field.name(),
                    choice.column,
                    self.listed()
                )
            })
    }

    fn listed(&self) -> String {
        let names: Vec<_> = self
            .columns
            .iter()
            .map(|(_, name)| name.escape_debug().to_string())
            .filter(|name| !name.is_empty())
            .take(40)
            .collect();
        if names.is_empty() {
            String::new()
        } else {
            format!("; the columns are {}", names.join(", "))
        }
    }

    /// Fills in the fields that `mapping` lacks. What `asked` says overrides the rest.
    pub fn complete(&self, mut mapping: Mapping, asked: &[FieldChoice]) -> Result<Mapping, String> {
        let set = |mapping: &mut Mapping, field: Field, (column, name): (Column, String)| {
            match field {
                Field::Key => mapping.key_is_whole = ["key", "cachekey"].contains(&&*plain(&name)),
                Field::Time => mapping.time_is_ms = plain(&name).ends_with("ms"),
                // In lancache, mirrors and signed links share one copy.
                Field::Host => mapping.drops_query |= plain(&name) == "cacheidentifier",
                Field::CacheStatus if self.mostly(&column, is_flag) => {
                    mapping.spelling = Spelling::of_flags(&name).unwrap_or(Spelling::HitFlag);
                    if !plain(&name).ends_with("hit") && mapping.spelling == Spelling::HitFlag {
                        mapping.guesses.push(format!("1 or true in {name:?} is a hit"));
                    }
                }
                Field::FetchTime => {
                    mapping.fetch_unit_us = unit_us(
                        &name,
                        self.values(&column)
                            .any(|value| value.contains(&b'.') || value.ends_with(b"s")),
                        self.is_json,
                    )
                }
                _ => {}
            }
            mapping.set(field, Some(column));
        };
        for choice in asked {
            match &*choice.column {
                "-" => mapping.set(choice.field, None),
                _ => set(&mut mapping, choice.field, self.asked_for(choice)?),
            }
        }
        let is_asked = |field| asked.iter().any(|choice| choice.field == field);
        for names in NAMES.iter().filter(|names| !is_asked(names.field)) {
            if mapping.column(names.field).is_none()
                && let Some(at) = self.pick(names, &mut mapping)?
            {
                set(&mut mapping, names.field, self.columns[at].clone());
            }
        }
        mapping.has_cache =
            mapping.column(Field::CacheStatus).is_some_and(|own| self.values(own).next().is_some());
        mapping.key_is_whole &= !is_asked(Field::Host) && !is_asked(Field::Query);
        mapping.key_is_request |=
            mapping.column(Field::Key).is_some_and(|key| self.mostly(key, is_request));
        let is_missing = |&field: &Field| {
            mapping.column(field).is_none() && (field == Field::Key || !is_asked(field))
        };
        match [Field::Key, Field::Size].into_iter().find(is_missing).map(Field::name) {
            Some(name) => Err(format!(
                "it has no {name} column by any usual name; pick one with --field {name}=COLUMN{}",
                self.listed()
            )),
            None => Ok(mapping),
        }
    }
}
