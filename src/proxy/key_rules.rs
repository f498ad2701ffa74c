//! Changes to a cache's keys, which make one object of several URLs.

use memchr::memchr;

/// A key's parts. Only a key with a `?` has a query.
pub struct KeyParts<'a> {
    pub path: &'a [u8],
    pub query: &'a [u8],
    /// From the `#` on, which names a range or an encoding.
    pub variant: &'a [u8],
}

/// One `name=value` of a query.
#[derive(Clone, Copy)]
pub struct Param<'a> {
    pub name: &'a [u8],
    pub text: &'a [u8],
}

impl<'a> KeyParts<'a> {
    pub fn of(key: &'a [u8]) -> Self {
        let (url, variant) = key.split_at(memchr(b'#', key).unwrap_or(key.len()));
        let (path, query) =
            memchr(b'?', url).map_or((url, &b""[..]), |at| (&url[..at], &url[at + 1..]));
        Self { path, query, variant }
    }

    pub fn params(&self) -> impl Iterator<Item = Param<'a>> + use<'a> {
        let texts = self.query.split(|&byte| byte == b'&').filter(|text| !text.is_empty());
        texts.map(|text| Param { name: &text[..memchr(b'=', text).unwrap_or(text.len())], text })
    }
}

#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub struct KeyRules {
    /// Leave this query parameter out of each key, or all that begin as utm_* does; repeat it for more
    #[arg(long = "ignore-param", value_delimiter = ',', value_name = "NAME")]
    pub ignored_params: Vec<String>,
    /// Leave the whole query string out of each key
    #[arg(long = "ignore-query")]
    pub ignores_query: bool,
    /// Put each key's query parameters in the order of their names
    #[arg(long = "sort-params")]
    pub sorts_params: bool,
}

impl KeyRules {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn ignores(&self, name: &[u8]) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start.as_bytes()),
            None => name == pattern.as_bytes(),
        };
        self.ignores_query || self.ignored_params.iter().any(matches)
    }

    /// Appends the changed key, which is never empty and never longer.
    pub fn rewrite(&self, key: &[u8], into: &mut Vec<u8>) {
        let parts = KeyParts::of(key);
        if parts.query.is_empty() || parts.path.is_empty() {
            return into.extend_from_slice(key);
        }
        into.extend_from_slice(parts.path);
        let mut separator = b'?';
        let append = |param: Param| {
            into.push(std::mem::replace(&mut separator, b'&'));
            into.extend_from_slice(param.text);
        };
        let kept = parts.params().filter(|param| !self.ignores(param.name));
        if self.sorts_params {
            // The sort is stable, since the order of one name's values can matter.
            let mut kept: Vec<_> = kept.collect();
            kept.sort_by_key(|param| param.name);
            kept.into_iter().for_each(append);
        } else {
            kept.for_each(append);
        }
        into.extend_from_slice(parts.variant);
    }
}

#[test]
fn parameters_are_dropped_and_sorted_and_the_variant_stays() {
    let ignored_params = vec!["utm_*".into(), "b".into()];
    let rules = KeyRules { ignored_params, sorts_params: true, ..KeyRules::default() };
    let cases = [
        ("/x?z=2&utm_a=1&bb&b&z=1#gzip", "/x?bb&z=2&z=1#gzip"),
        ("/x?b=1", "/x"),
        ("/x&b=1", "/x&b=1"),
        ("?b=1", "?b=1"),
    ];
    for (key, expected) in cases {
        let mut rewritten = Vec::new();
        rules.rewrite(key.as_bytes(), &mut rewritten);
        assert_eq!(rewritten, expected.as_bytes());
    }
}
