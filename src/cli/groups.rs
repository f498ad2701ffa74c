//! A group as a flag, or as a table in the configuration file.

use std::str::FromStr;

use serde::Deserialize;

use super::units::Size;
use crate::proto;

const KEYS: [&str; 5] = ["name", "host", "prefix", "min", "max"];

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    name: String,
    #[serde(default)]
    hosts: Vec<String>,
    #[serde(default)]
    prefixes: Vec<String>,
    #[serde(alias = "min")]
    min_bytes: Option<Size>,
    #[serde(alias = "max")]
    max_bytes: Option<Size>,
}

/// A key with its usual other spellings, and the rest of the text.
fn key_of(text: &str) -> Option<(&'static str, &str)> {
    let (word, rest) = text.split_once('=')?;
    let is_key = |key: &&str| {
        word.trim().strip_prefix(*key).is_some_and(|end| ["", "s", "es", "_bytes"].contains(&end))
    };
    Some((KEYS.into_iter().find(is_key)?, rest))
}

impl FromStr for Group {
    type Err = String;

    /// `NAME:host=H,prefix=P,min=SIZE,max=SIZE`. A comma ends a value only if a key follows it.
    fn from_str(text: &str) -> Result<Self, String> {
        let (name, mut rest) = match key_of(text) {
            Some(_) => ("", text),
            None => text.split_once([':', ',']).unwrap_or((text, "")),
        };
        let mut group = Self { name: name.trim().into(), ..Self::default() };
        while !rest.is_empty() {
            let (key, after) = key_of(rest).ok_or("expected a group such as shop:host=shop.example,min=1GiB; the keys are host, prefix, min and max")?;
            let end = after
                .match_indices(',')
                .map(|(at, _)| at)
                .find(|at| key_of(&after[at + 1..]).is_some());
            let value = &after[..end.unwrap_or(after.len())];
            rest = end.map_or("", |at| &after[at + 1..]);
            match key {
                "name" => group.name = value.trim().into(),
                "host" => group.hosts.extend(value.split(',').map(|host| host.trim().to_owned())),
                "prefix" => group.prefixes.push(value.into()),
                "min" => group.min_bytes = Some(value.parse()?),
                _ => group.max_bytes = Some(value.parse()?),
            }
        }
        Ok(group)
    }
}

impl From<&Group> for proto::Group {
    fn from(group: &Group) -> Self {
        let Group { name, hosts, prefixes, min_bytes, max_bytes } = group.clone();
        let [min_bytes, max_bytes] =
            [min_bytes, max_bytes].map(|size| size.map_or(0, |Size(bytes)| bytes));
        Self { name, hosts, prefixes, min_bytes, max_bytes }
    }
}

/// The group as `--group` takes it.
pub fn show(group: &proto::Group) -> String {
    let hosts = group.hosts.iter().map(|host| format!("host={host}"));
    let prefixes = group.prefixes.iter().map(|prefix| format!("prefix={prefix}"));
    let limits = [("min", group.min_bytes), ("max", group.max_bytes)]
        .into_iter()
        .filter(|(_, bytes)| *bytes > 0);
    let parts: Vec<_> =
        hosts.chain(prefixes).chain(limits.map(|(key, bytes)| format!("{key}={bytes}"))).collect();
    format!("{}:{}", group.name, parts.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flag_keeps_commas_and_colons_in_a_prefix() {
        let read = |text: &str| text.parse::<Group>().map(|group| show(&(&group).into()));
        let expected = "shop:host=a.example,host=*.b.example,prefix=http://c/x,y=1,min=1024";
        assert_eq!(
            read("shop:hosts=a.example,*.b.example,prefix=http://c/x,y=1,min=1k").unwrap(),
            expected
        );
        assert_eq!(read(&expected.replace("shop:", "name=shop,")).unwrap(), expected);
        assert!(read("shop:floor=1k").is_err() && read("shop:min=lots").is_err());
    }
}
