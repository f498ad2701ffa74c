//! Bearer tokens, and who may touch which tenant.
//!
//! Only SHA-256 digests are kept and compared, so neither a log line nor a timing can show a token.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, Weak},
};

use anyhow::{Context, bail, ensure};
use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use foldhash::quality::FixedState;
use subtle::ConstantTimeEq;
use tonic::Status;

use super::{
    App,
    connections::Peer,
    intake::SharedInbox,
    shares::{Party, Ticket},
};
use crate::{
    base::{fingerprint, lock},
    proto::TENANT_HEADER,
    tenants::check_name,
};

#[derive(Clone, Copy, Eq)]
struct Digest([u8; 32]);

impl Digest {
    fn of(token: &[u8]) -> Self {
        let mut digest = [0; 32];
        digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, token).as_ref());
        Self(digest)
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl std::hash::Hash for Digest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0);
    }
}

#[derive(Clone, PartialEq)]
enum Role {
    Admin,
    Tenant(Arc<str>),
}

type Roles = HashMap<Digest, Role>;

pub struct Tokens {
    path: PathBuf,
    roles: Mutex<Roles>,
}

/// Lines of `admin TOKEN` or `tenant NAME TOKEN`. An error gives a line's number, never its text.
fn read(path: &Path, mut on_admin_token: impl FnMut(&str)) -> anyhow::Result<Roles> {
    let text =
        std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut roles = Roles::new();
    for (number, line) in
        (1..).zip(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").split(['\n', '\r']))
    {
        let (token, role) = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => continue,
            [first, ..] if first.starts_with('#') => continue,
            ["admin", token] => {
                on_admin_token(token);
                (token, Role::Admin)
            }
            ["tenant", name, token] if check_name("tenant", name).is_ok() => {
                (token, Role::Tenant(name.into()))
            }
            _ => bail!(
                "{} line {number}: expected `admin TOKEN` or `tenant NAME TOKEN`",
                path.display()
            ),
        };
        if roles
            .insert(Digest::of(token.as_bytes()), role.clone())
            .is_some_and(|other| other != role)
        {
            bail!("{} line {number}: this token is already someone else's", path.display());
        }
    }
    Ok(roles)
}

/// The file's first admin token, with which replicas call each other.
pub fn admin_token(path: &Path) -> anyhow::Result<String> {
    let mut first = None;
    read(path, |token| _ = first.get_or_insert_with(|| token.to_owned()))?;
    first.with_context(|| {
        format!("{} needs a line `admin TOKEN`, for the replicas' own calls", path.display())
    })
}

impl Tokens {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let roles = read(path, |_| ())?;
        ensure!(
            !roles.is_empty(),
            "{} has no token, so nobody could use the server; add a line `admin TOKEN`",
            path.display()
        );
        Ok(Self { path: path.into(), roles: Mutex::new(roles) })
    }

    /// Returns whether anything changed. On an error the old tokens stay.
    pub fn reload(&self) -> anyhow::Result<bool> {
        let (new, mut roles) = (read(&self.path, |_| ())?, lock(&self.roles));
        if new.is_empty() && !roles.is_empty() {
            tracing::warn!(
                "{} has no token any more, so every call is refused",
                self.path.display()
            );
        }
        Ok(std::mem::replace(&mut *roles, new) != *roles)
    }
}

/// What a request's headers claim. It is checked anew for each message, so revoking a token ends its
/// open streams.
#[derive(Clone, Default)]
pub struct Caller {
    token: Option<Digest>,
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
        let role = self.token.and_then(|token| lock(&tokens.roles).get(&token).cloned());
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
