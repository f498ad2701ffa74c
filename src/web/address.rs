//! Which page is asked for, and the links between pages.

/// The query of a page's address. Each part may be absent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Address<'a> {
    pub tenant: Option<&'a str>,
    pub(super) cache: Option<&'a str>,
    pub(super) fleet: Option<&'a str>,
    pub(super) page: Option<&'a str>,
    /// Whether it shows the last day, in place of the last hour.
    pub(super) is_day: bool,
    /// Whether the reader wants to be asked for a token.
    pub signs_in: bool,
}

/// Whether a reader may see the paths and hosts that miss.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Paths {
    Shown,
    NeedToken,
    Hidden,
}

impl<'a> Address<'a> {
    pub fn parse(query: &'a str) -> Self {
        let value = |name: &str| {
            query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        };
        Self {
            tenant: value("tenant"),
            cache: value("cache"),
            fleet: value("fleet"),
            page: value("page"),
            is_day: value("last") == Some("day"),
            signs_in: value("paths").is_some(),
        }
    }

    pub(super) fn of_tenant(tenant: &'a str) -> Self {
        Self { tenant: Some(tenant), ..Self::default() }
    }

    pub(super) fn of_cache(tenant: &'a str, cache: &'a str) -> Self {
        Self { cache: Some(cache), ..Self::of_tenant(tenant) }
    }

    pub(super) fn of_fleet(tenant: &'a str, fleet: &'a str) -> Self {
        Self { fleet: Some(fleet), ..Self::of_tenant(tenant) }
    }

    /// Names hold nothing that a query would need escaped.
    pub(super) fn link(&self) -> String {
        let parts = [
            ("tenant", self.tenant),
            ("cache", self.cache),
            ("fleet", self.fleet),
            ("page", self.page),
            ("last", self.is_day.then_some("day")),
            ("paths", self.signs_in.then_some("1")),
        ];
        let given = parts.iter().filter_map(|(name, value)| Some(format!("{name}={}", (*value)?)));
        format!("?{}", given.collect::<Vec<_>>().join("&"))
    }
}
