//! The file of bearer tokens.
//!
//! Only SHA-256 digests are kept and compared, so neither a log line nor a timing can show a token.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use crate::{base::read_text, tenants::check_name};

#[derive(Clone, Copy, Eq)]
pub(super) struct Digest([u8; 32]);

impl Digest {
    pub(super) fn of(token: &[u8]) -> Self {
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
pub(super) enum Role {
    Admin,
    Tenant(Arc<str>),
}

type Roles = HashMap<Digest, Role>;

pub struct Tokens {
    path: PathBuf,
    roles: Mutex<Roles>,
}

/// Lines of `admin TOKEN` or `tenant NAME TOKEN`. An error gives a line's number, never its text.
pub(super) fn read(path: &Path, mut on_admin_token: impl FnMut(&str)) -> anyhow::Result<Roles> {
    let text = read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut roles = Roles::new();
    for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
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

    pub fn role(&self, token: Digest) -> Option<Role> {
        self.roles.lock().get(&token).cloned()
    }

    /// Returns whether anything changed. On an error the old tokens stay.
    pub fn reload(&self) -> anyhow::Result<bool> {
        let (new, mut roles) = (read(&self.path, |_| ())?, self.roles.lock());
        if new.is_empty() && !roles.is_empty() {
            tracing::warn!(
                "{} has no token any more, so every call is refused",
                self.path.display()
            );
        }
        Ok(std::mem::replace(&mut *roles, new) != *roles)
    }
}
