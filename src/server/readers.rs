//! Whether the page's reader could call `Explain`, and so may see paths.
//!
//! The metrics port has no TLS, and is often open to more hosts than the gRPC port is.

use std::net::{IpAddr, SocketAddr};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{header, request::Parts, uri::Authority};

use super::{
    app::App,
    tokens::{Digest, Role},
};
use crate::web::Paths;

/// `tenant` is the one that the page is confined to, if it is.
pub fn paths(app: &App, request: &Parts, tenant: Option<&str>) -> Paths {
    let is_local = is_local(request);
    // The page cannot check a client's certificate. Where tokens are encrypted, it asks for none in the clear.
    if app.needs_client_certificates || app.tls.is_some() && !is_local {
        return Paths::Hidden;
    }
    let Some(tokens) = &app.tokens else {
        return if is_local { Paths::Shown } else { Paths::Hidden };
    };
    match token(request).and_then(|token| tokens.role(token)) {
        Some(Role::Admin) => Paths::Shown,
        Some(Role::Tenant(own)) if Some(&*own) == tenant => Paths::Shown,
        _ => Paths::NeedToken,
    }
}

/// Whether the reader is on this host. A request that a proxy has relayed is not, nor is one from a site
/// whose name has been pointed at loopback.
fn is_local(request: &Parts) -> bool {
    let is_loopback = |address: IpAddr| address.to_canonical().is_loopback();
    let host = request
        .headers
        .get(header::HOST)
        .and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let names_loopback = |host: Authority| {
        let name = host.host().trim_matches(['[', ']']);
        name == "localhost" || name.parse().is_ok_and(is_loopback)
    };
    let is_relayed = ["forwarded", "via", "x-forwarded-for", "x-real-ip"]
        .iter()
        .any(|name| request.headers.contains_key(*name));
    request.extensions.get::<SocketAddr>().is_some_and(|peer| is_loopback(peer.ip()))
        && host.is_some_and(names_loopback)
        && !is_relayed
}

/// A bearer token, or the password that a browser has asked for.
fn token(request: &Parts) -> Option<Digest> {
    let (scheme, value) =
        request.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("Bearer") {
        return Some(Digest::of(value.trim().as_bytes()));
    }
    let pair = BASE64_STANDARD.decode(value.trim()).ok()?;
    Some(Digest::of(&pair[memchr::memchr(b':', &pair)? + 1..]))
}
