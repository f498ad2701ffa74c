//! Sizes, shares and durations as people type and read them.

use std::{str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, de::Error};

use crate::policy::parse_duration_ms;

/// `text x factor`, rounded down, with no floating point in between.
fn scale(text: &str, factor: u128) -> Option<u128> {
    let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
    let digits = format!("{whole}{fraction}").replace('_', "");
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let number = digits.parse::<u128>().ok()?;
    Some(number.checked_mul(factor)? / 10u128.checked_pow(fraction.len() as u32)?)
}

/// A number of bytes. `KB` is 1,000, while `KiB` and a bare `k` are 1,024, as in nginx and Varnish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
        let power =
            unit.chars().next().and_then(|prefix| "kmgtp".find(prefix)).map(|at| at as u32 + 1);
        let factor = match (power, unit.get(1..).unwrap_or("")) {
            (None, _) => matches!(unit, "" | "b" | "byte" | "bytes").then_some(1),
            (Some(power), "" | "i" | "ib") => Some(1024u128.pow(power)),
            (Some(power), "b") => Some(1000u128.pow(power)),
            _ => None,
        };
        let bytes =
            factor.and_then(|factor| scale(number, factor)).and_then(|bytes| bytes.try_into().ok());
        bytes
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a size such as 4096, 512MiB, 10 GB or 1.5g"))
    }
}

/// A size, or a percentage of a trace's distinct bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Capacity {
    Bytes(u64),
    Percent(String),
}

impl Capacity {
    pub fn bytes(&self, distinct_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => *bytes,
            Self::Percent(share) => {
                let bytes = scale(share, distinct_bytes.into())
                    .and_then(|bytes| u64::try_from(bytes / 100).ok());
                bytes.unwrap_or(u64::MAX).max(1)
            }
        }
    }
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().strip_suffix('%') {
            Some(share) if scale(share, 1 << 40).is_some_and(|n| n > 0) => {
                Ok(Self::Percent(share.into()))
            }
            Some(_) => Err(format!("{text:?} is not a percentage above 0, such as 0.5%")),
            None => text.parse().map(|Size(bytes)| Self::Bytes(bytes)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ms = parse_duration_ms(text)
            .ok_or_else(|| format!("{text:?} is not a duration such as 500ms, 30s or 1h30m"))?;
        Ok(Self(Duration::from_millis(ms)))
    }
}

/// The start of a log.
#[derive(Debug, Clone, PartialEq)]
pub enum WarmUp {
    Requests(u64),
    Share(f64),
    Ms(u64),
}

impl FromStr for WarmUp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let warm_up = match text.parse() {
            Ok(requests) => Some(Self::Requests(requests)),
            Err(_) if text.ends_with(char::is_alphabetic) => parse_duration_ms(text).map(Self::Ms),
            Err(_) => fraction(text).ok().map(Self::Share),
        };
        warm_up.ok_or_else(|| {
            format!(
                "{text:?} is not a time such as 2h, a share such as 20%, or a number of requests"
            )
        })
    }
}

/// In a file, a value is written as on the command line, or as a bare number.
fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    deserializer: D,
) -> Result<T, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text.parse(),
        other => other.to_string().parse(),
    }
    .map_err(D::Error::custom)
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer)
    }
}

/// A fraction, typed as `0.9` or `90%`.
pub fn fraction(text: &str) -> Result<f64, String> {
    let (number, divisor) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let value = number.trim().parse::<f64>().ok().map(|number| number / divisor);
    value
        .filter(|value| (0.0..=1.0).contains(value))
        .ok_or_else(|| "expected 0 to 1, or 0% to 100%".into())
}

/// A percentage, with or without its sign.
pub fn percent(text: &str) -> Result<f64, String> {
    text.trim_end_matches('%')
        .trim()
        .parse()
        .map_err(|_| "expected a percentage such as 90%".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        let sizes = [
            ("512MiB", 512 << 20),
            ("10 GB", 10_000_000_000),
            ("1.5g", 3 << 29),
            ("2Gi", 2 << 30),
            ("7", 7),
        ];
        for (text, bytes) in sizes {
            assert_eq!(text.parse(), Ok(Size(bytes)));
        }
        for text in ["", "-1", "1e3", "ten", "1 parsec", "1.2.3k", "99999999p", "1é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_as_people_type_them() {
        let durations = [
            ("500ms", 500),
            ("30", 30_000),
            (".5s", 500),
            ("5 min", 300_000),
            ("1h30m", 5_400_000),
            ("1.5d", 129_600_000),
            ("2 weeks", 1_209_600_000),
        ];
        for (text, ms) in durations {
            assert_eq!(text.parse(), Ok(Span(Duration::from_millis(ms))), "{text}");
        }
        for text in ["", "0", "-5s", "5m ago", "1 month", "s", "inf", "1.5h30m", "9999999999d"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_percentage_is_rounded_down_exactly() {
        // In floating point, 0.29 x 100 is just under 29.
        assert_eq!("29%".parse::<Capacity>().unwrap().bytes(100), 29);
        assert_eq!("0.05%".parse::<Capacity>().unwrap().bytes(1_999_999), 999);
    }
}
