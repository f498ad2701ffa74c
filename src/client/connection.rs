//! A client's settings, and the channel that is made from them again whenever their files change.

use std::{
    fmt,
    path::PathBuf,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use tokio::runtime::Handle;
use tonic::{
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use super::{
    Error,
    error::{header, root_cause},
};

const READ_FILES_EVERY: Duration = Duration::from_secs(1);

enum Secret {
    Given(Vec<u8>),
    File(PathBuf),
}

impl Secret {
    fn read(&self) -> Result<Vec<u8>, Error> {
        match self {
            Self::Given(bytes) => Ok(bytes.clone()),
            Self::File(path) => std::fs::read(path)
                .map_err(|error| Error::Setup(format!("cannot read {}: {error}", path.display()))),
        }
    }
}

/// Settings for a [`Client`](super::Client).
#[must_use]
pub struct Builder {
    url: String,
    token: Option<Secret>,
    ca: Option<Secret>,
    identity: Option<(Secret, Secret)>,
    server_name: Option<String>,
    connect_timeout: Duration,
}

/// What a channel was made with, in PEM.
#[derive(PartialEq)]
struct Certificates {
    ca: Option<Vec<u8>>,
    identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl Builder {
    pub(super) fn new(url: String) -> Self {
        let connect_timeout = Duration::from_secs(5);
        Self { url, token: None, ca: None, identity: None, server_name: None, connect_timeout }
    }

    /// Sends this bearer token with each call.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(Secret::Given(token.into().into())), ..self }
    }

    /// Sends the token in this file, which is read again each second.
    pub fn token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { token: Some(Secret::File(path.into())), ..self }
    }

    /// Trusts this certificate authority, in PEM, in place of the system's.
    pub fn ca_certificate(self, pem: impl AsRef<[u8]>) -> Self {
        Self { ca: Some(Secret::Given(pem.as_ref().into())), ..self }
    }

    /// Trusts the authority in this file. A change reaches each [`super::Session`], and the stubs
    /// that are taken from the client afterwards.
    pub fn ca_certificate_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca: Some(Secret::File(path.into())), ..self }
    }

    /// Presents this certificate and key, in PEM, for mutual TLS.
    pub fn identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        let given = |pem: &[u8]| Secret::Given(pem.into());
        Self { identity: Some((given(certificate.as_ref()), given(key.as_ref()))), ..self }
    }

    /// Presents the certificate and key in these files, which may change as the authority's may.
    pub fn identity_files(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self {
            identity: Some((Secret::File(certificate.into()), Secret::File(key.into()))),
            ..self
        }
    }

    /// The name that the server's certificate must have, in place of the URL's host.
    pub(crate) fn server_name(self, name: &str) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    pub(crate) fn connect_timeout(self, connect_timeout: Duration) -> Self {
        Self { connect_timeout, ..self }
    }

    pub(super) fn connection(self) -> Result<Connection, Error> {
        let runtime = Handle::try_current().map_err(|error| Error::Setup(error.to_string()))?;
        let certificates = self.certificates()?;
        let current = Current {
            channel: self.channel(&certificates)?,
            certificates,
            authorization: self.authorization()?,
            read_at: Instant::now(),
        };
        Ok(Connection { settings: self, runtime, current: Mutex::new(current) })
    }

    fn authorization(&self) -> Result<Option<AsciiMetadataValue>, Error> {
        let Some(token) = &self.token else { return Ok(None) };
        let token = token.read()?;
        let (token, ..) = encoding_rs::UTF_8.decode(&token);
        header("token", &format!("Bearer {}", token.trim())).map(Some)
    }

    fn certificates(&self) -> Result<Certificates, Error> {
        let identity = match &self.identity {
            Some((certificate, key)) => Some((certificate.read()?, key.read()?)),
            None => None,
        };
        Ok(Certificates { ca: self.ca.as_ref().map(Secret::read).transpose()?, identity })
    }

    fn full_url(&self) -> Result<String, Error> {
        let wants_tls = self.ca.is_some() || self.identity.is_some();
        match self.url.split_once("://") {
            None => Ok(format!("{}://{}", if wants_tls { "https" } else { "http" }, self.url)),
            Some(("https", _)) => Ok(self.url.clone()),
            Some(("http", _)) if !wants_tls => Ok(self.url.clone()),
            Some(_) => {
                let schemes =
                    if wants_tls { "https:// when TLS is set up" } else { "http:// or https://" };
                Err(Error::Setup(format!("the server's URL must start with {schemes}")))
            }
        }
    }

    fn channel(&self, Certificates { ca, identity }: &Certificates) -> Result<Channel, Error> {
        let url = self.full_url()?;
        let unusable = |error: tonic::transport::Error| {
            let cause = root_cause(&error).unwrap_or(error.to_string());
            Error::Setup(format!("cannot use {url}: {cause}"))
        };
        let mut endpoint = Endpoint::from_shared(url.clone())
            .map_err(unusable)?
            .connect_timeout(self.connect_timeout)
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(10));
        if url.starts_with("https") {
            let mut tls = match ca {
                Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some((certificate, key)) = identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            if let Some(name) = &self.server_name {
                tls = tls.domain_name(name);
            }
            endpoint = endpoint.tls_config(tls).map_err(unusable)?;
        }
        Ok(endpoint.connect_lazy())
    }
}

pub(super) struct Connection {
    settings: Builder,
    runtime: Handle,
    current: Mutex<Current>,
}

struct Current {
    channel: Channel,
    certificates: Certificates,
    authorization: Option<AsciiMetadataValue>,
    read_at: Instant,
}

impl Connection {
    pub fn channel(&self) -> Channel {
        self.current().channel.clone()
    }

    pub fn authorization(&self) -> Option<AsciiMetadataValue> {
        self.current().authorization.clone()
    }

    /// While a file is missing or invalid, as it may be during a rotation, the previous channel is kept.
    fn current(&self) -> MutexGuard<'_, Current> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let settings = &self.settings;
        if current.read_at.elapsed() >= READ_FILES_EVERY {
            current.read_at = Instant::now();
            if let Ok(authorization) = settings.authorization() {
                current.authorization = authorization;
            }
            let _runtime = self.runtime.enter();
            if let Ok(certificates) = settings.certificates()
                && certificates != current.certificates
                && let Ok(channel) = settings.channel(&certificates)
            {
                (current.channel, current.certificates) = (channel, certificates);
            }
        }
        current
    }
}

/// Shows no secret.
impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Connection").field("url", &self.settings.url).finish_non_exhaustive()
    }
}
