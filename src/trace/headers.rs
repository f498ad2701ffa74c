//! What a reply's `Cache-Control` and `Vary` mean to a shared cache.

use super::{Vary, number};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct CacheControl {
    pub forbids_storing: bool,
    pub is_private: bool,
    pub is_public: bool,
    /// How long the reply is fresh, if that is stated.
    pub fresh_s: Option<u32>,
    /// How long it may be served stale after that.
    pub stale_s: u32,
    /// The part of that which holds while the origin is well.
    pub stale_while_revalidate_s: Option<u32>,
}

/// The headers that a `Vary` names. `Accept-Encoding` is `None`.
pub fn varied_headers(value: &[u8]) -> impl Iterator<Item = Option<Vary>> {
    let header = |name: &[u8]| {
        let is = |wanted: &str| name.eq_ignore_ascii_case(wanted.as_bytes());
        let known = [
            ("user-agent", Vary::Agent),
            ("accept-language", Vary::Language),
            ("cookie", Vary::Cookie),
        ];
        let found = known.into_iter().find(|(wanted, _)| is(wanted));
        (!is("accept-encoding")).then(|| found.map_or(Vary::Other, |(_, header)| header))
    };
    items(value).filter(|name| !name.is_empty()).map(header)
}

/// Blanks may be percent-encoded, as Squid logs them.
fn items(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let trimmed = list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    trimmed.map(|item| item.strip_prefix(b"%20").unwrap_or(item))
}

impl CacheControl {
    pub fn parse(value: &[u8]) -> Self {
        let (mut control, mut shared_s) = (Self::default(), None);
        for directive in items(value) {
            let mut parts = directive.splitn(2, |&byte| byte == b'=');
            let (name, argument) = (parts.next().unwrap_or_default(), parts.next());
            let seconds = argument.and_then(number).map(|s| u32::try_from(s).unwrap_or(u32::MAX));
            let is = |wanted: &str| name.eq_ignore_ascii_case(wanted.as_bytes());
            control.is_private |= is("private");
            control.is_public |= is("public");
            if is("no-store") || (is("private") && argument.is_none()) {
                control.forbids_storing = true;
            } else if is("no-cache") && argument.is_none() {
                shared_s = Some(0);
            } else if is("s-maxage") {
                shared_s = shared_s.or(seconds);
            } else if is("max-age") {
                control.fresh_s = seconds;
            } else if is("stale-while-revalidate") || is("stale-if-error") {
                control.stale_s = control.stale_s.max(seconds.unwrap_or(0));
                if is("stale-while-revalidate") {
                    control.stale_while_revalidate_s = seconds;
                }
            }
        }
        Self { fresh_s: shared_s.or(control.fresh_s), ..control }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_cache_reads_its_own_directives_first() {
        let parse = |text: &str| CacheControl::parse(text.as_bytes());
        let expected = CacheControl {
            forbids_storing: false,
            is_private: true,
            is_public: false,
            fresh_s: Some(5),
            stale_s: 30,
            stale_while_revalidate_s: None,
        };
        assert_eq!(parse("S-MaxAge=5,%20max-age=9, private=\"x\", stale-if-error=30"), expected);
        assert_eq!(parse("max-age=9, no-cache").fresh_s, Some(0));
        assert!(parse("public, no-store").forbids_storing && parse("Private").forbids_storing);
    }
}
