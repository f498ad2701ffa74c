//! What each CDN calls the settings that the advice names.

use crate::trace::Cdn;

#[derive(Clone, Copy)]
pub enum Term {
    Key,
    Shield,
    Cookies,
    Errors,
}

pub fn at(cdn: Option<Cdn>, term: Term) -> String {
    let terms = match cdn {
        Some(Cdn::Akamai) => [
            "the behavior Cache Key Query Parameters",
            "Tiered Distribution",
            "the behavior Cache ID Modification",
            "the behavior Cache HTTP Error Responses",
        ],
        Some(Cdn::Azure) => [
            "the route's query string caching behavior",
            "a cache in front of the origin",
            "the rule set",
            "the origin's Cache-Control",
        ],
        Some(Cdn::Cloudflare) => [
            "a Cache Rule's cache key",
            "Tiered Cache",
            "the Cache Rule that bypasses on cookies",
            "a Cache Rule's status code TTL",
        ],
        Some(Cdn::CloudFront) => [
            "the cache policy's query strings",
            "Origin Shield",
            "the cache policy's cookies",
            "the error caching minimum TTL",
        ],
        Some(Cdn::Fastly) => [
            "the service's cache key",
            "shielding",
            "the request setting that passes on cookies",
            "a cache setting's TTL",
        ],
        Some(Cdn::Google) => [
            "the cache key policy",
            "a cache in front of the origin",
            "the bypass on request headers",
            "negative caching",
        ],
        None => [
            "the cache key",
            "an origin shield",
            "the rule that bypasses on cookies",
            "the lifetime of errors",
        ],
    };
    format!("{}, at {}", terms[term as usize], cdn.map_or("the CDN", Cdn::name))
}
