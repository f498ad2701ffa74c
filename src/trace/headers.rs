//! What a reply's `Cache-Control` means to a shared cache.

use super::number;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct CacheControl {
    pub forbids_storing: bool,
    pub is_private: bool,
    /// How long the reply is fresh, if that is stated.
    pub fresh_s: Option<u32>,
    /// How long it may be served stale after that.
    pub stale_s: u32,
}

impl CacheControl {
    /// Blanks may be percent-encoded, as Squid logs them.
    pub fn parse(value: &[u8]) -> Self {
        let (mut control, mut shared_s) = (Self::default(), None);
        for directive in value.split(|&byte| byte == b',') {
            let directive = directive.trim_ascii();
            let directive = directive.strip_prefix(b"%20").unwrap_or(directive);
            let mut parts = directive.splitn(2, |&byte| byte == b'=');
            let (name, argument) = (parts.next().unwrap_or_default(), parts.next());
            let seconds = argument.and_then(number).map(|s| u32::try_from(s).unwrap_or(u32::MAX));
            let is = |wanted: &str| name.eq_ignore_ascii_case(wanted.as_bytes());
            control.is_private |= is("private");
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
            fresh_s: Some(5),
            stale_s: 30,
        };
        assert_eq!(parse("S-MaxAge=5,%20max-age=9, private=\"x\", stale-if-error=30"), expected);
        assert_eq!(parse("max-age=9, no-cache").fresh_s, Some(0));
        assert!(parse("public, no-store").forbids_storing && parse("Private").forbids_storing);
    }
}
