//! The server's certificates, which are read again when their files change.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        RootCertStore, ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::WebPkiClientVerifier,
    },
};

/// Each is in PEM.
#[derive(Clone)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
}

#[derive(PartialEq)]
struct Contents {
    certificate: Vec<u8>,
    key: Vec<u8>,
    client_ca: Option<Vec<u8>>,
}

pub struct Tls {
    files: TlsFiles,
    current: Mutex<(Contents, TlsAcceptor)>,
}

impl TlsFiles {
    fn read(&self) -> anyhow::Result<Contents> {
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let client_ca = self.client_ca.as_ref().map(read).transpose()?;
        Ok(Contents { certificate: read(&self.certificate)?, key: read(&self.key)?, client_ca })
    }
}

fn certificates(pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>()?;
    ensure!(!found.is_empty(), "it holds no certificate in PEM");
    Ok(found)
}

impl Contents {
    fn acceptor(&self) -> anyhow::Result<TlsAcceptor> {
        #[expect(deprecated, reason = "the client and the token digests use ring too")]
        let provider = Arc::new(ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(
                    certificates(pem).context("cannot use --tls-client-ca")?,
                );
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
                builder.with_client_cert_verifier(
                    verifier.build().context("cannot use --tls-client-ca")?,
                )
            }
        };
        let chain = certificates(&self.certificate).context("cannot use --tls-cert")?;
        let key = PrivateKeyDer::from_pem_slice(&self.key).context("cannot use --tls-key")?;
        let mut config =
            builder.with_single_cert(chain, key).context("cannot use --tls-cert with --tls-key")?;
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(config).into())
    }
}

impl Tls {
    pub fn load(files: &TlsFiles) -> anyhow::Result<Self> {
        let contents = files.read()?;
        let acceptor = contents.acceptor()?;
        Ok(Self { files: files.clone(), current: Mutex::new((contents, acceptor)) })
    }

    /// Returns whether anything changed. On an error the old certificates stay.
    pub fn reload(&self) -> anyhow::Result<bool> {
        let contents = self.files.read()?;
        let is_new = contents != self.current.lock().0;
        if is_new {
            let acceptor = contents.acceptor()?;
            *self.current.lock() = (contents, acceptor);
        }
        Ok(is_new)
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.current.lock().1.clone()
    }
}
