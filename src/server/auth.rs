//! Who is calling, and which tenants they may touch.

use std::{
    hash::BuildHasher,
    sync::{Arc, Weak},
};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use foldhash::quality::FixedState;
use tonic::Status;

use super::{
    app::App,
    intake::SharedInbox,
    shares::{Peer, Ticket},
    tokens::{Digest, Role},
};
use crate::{base::fingerprint, net::Party, proto::TENANT_HEADER};

/// What a request's headers claim. It is checked anew for each message, so revoking a token ends its
/// open streams.
#[derive(Clone, Default)]
pub struct Caller {
    pub(super) token: Option<Digest>,
    routed_as: Option<http::HeaderValue>,
    pub ticket: Weak<Ticket>,
    pub inbox: SharedInbox,
}

impl Caller {
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get::<Self>().cloned().unwrap_or_default()
    }

    fn role(&self, app: &App) -> Result<Role, Status> {
        let Some(tokens) = &app.tokens else { return Ok(Role::Admin) };
        let role = self.token.and_then(|token| tokens.role(token));
        role.ok_or_else(|| {
            Status::unauthenticated(
                "authorization must be `Bearer TOKEN`, with a token that the server knows",
            )
        })
    }

    /// Whose share of the limits a call uses, as far as can be told before its message is read.
    pub fn party(&self, app: &App, peer: Option<&Peer>) -> Party {
        match (self.role(app), &self.routed_as) {
            (Ok(Role::Tenant(name)), _) => fingerprint(name.as_bytes()),
            (_, Some(header)) => fingerprint(header.as_bytes()),
            _ => FixedState::default().hash_one(peer.map(|Peer(address)| address)),
        }
    }

    /// Whether the call has the header that names its tenant.
    pub fn names_tenant(&self) -> bool {
        self.routed_as.is_some()
    }

    /// The one tenant that the caller is confined to, if it is confined.
    pub fn own_tenant(&self, app: &App) -> Result<Option<Arc<str>>, Status> {
        Ok(match self.role(app)? {
            Role::Admin => None,
            Role::Tenant(name) => Some(name),
        })
    }

    pub fn authorize(&self, app: &App, tenant: &str) -> Result<(), Status> {
        if self.own_tenant(app)?.is_some_and(|own| *own != *tenant) {
            return Err(Status::permission_denied(
                "tenant is not this token's; use that tenant's token",
            ));
        }
        if self.routed_as.as_ref().is_some_and(|header| header != tenant) {
            let message =
                format!("the {TENANT_HEADER} header differs from tenant; make them the same");
            return Err(Status::invalid_argument(message));
        }
        self.ticket.upgrade().map_or(Ok(()), |ticket| ticket.assign(fingerprint(tenant.as_bytes())))
    }
}

pub fn is_health_check(request: &Request) -> bool {
    request.uri().path().starts_with("/grpc.health.v1.Health/")
}

/// The layer that refuses a call without a valid token before its message is read. Health checks
/// are open to all.
pub async fn authenticate(
    State(app): State<Arc<App>>,
    mut request: Request,
    next: Next,
) -> Response {
    let header = request.headers().get(http::header::AUTHORIZATION);
    let token = header.and_then(|header| header.as_bytes().split_at_checked("Bearer ".len()));
    let token = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let caller = Caller {
        token: token.map(|(_, token)| Digest::of(token.trim_ascii())),
        routed_as: request.headers().get(TENANT_HEADER).cloned(),
        ..Caller::default()
    };
    let checked = match caller.routed_as.as_ref().and_then(|header| header.to_str().ok()) {
        _ if is_health_check(&request) => Ok(()),
        Some(tenant) => caller.authorize(&app, tenant),
        None => caller.role(&app).map(drop),
    };
    request.extensions_mut().insert(caller);
    match checked {
        Ok(()) => next.run(request).await,
        Err(status) => status.into_http(),
    }
}
