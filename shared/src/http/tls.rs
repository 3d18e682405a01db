//! The server's certificate. Its files are read again when they change, so a renewal needs no restart.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;

use crate::lock;
use crate::settings::{SettingsError, read_text};

pub(super) fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, SettingsError> {
    let files = Files { certificate: certificate.to_owned(), key: key.to_owned() };
    let current = Mutex::new((files.stamps(), files.load()?));
    let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| SettingsError(error.to_string()))?;
    Ok(Arc::new(builder.with_no_client_auth().with_cert_resolver(Arc::new(Reloading { files, current })))
        .into())
}

#[derive(Debug)]
struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

/// When each file was last changed, and its length. `None` while we may not read it, since a renewal may
/// set the file's owner last.
type Stamps = [Option<(SystemTime, u64)>; 2];

#[derive(Debug)]
struct Reloading {
    files: Files,
    current: Mutex<(Stamps, Arc<CertifiedKey>)>,
}

impl ResolvesServerCert for Reloading {
    /// Looking at two files costs little beside a handshake.
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let stamps = self.files.stamps();
        let (seen, certified) = &mut *lock(&self.current);
        if std::mem::replace(seen, stamps) != stamps {
            match self.files.load() {
                Ok(renewed) => {
                    tracing::info!("loaded a new TLS certificate");
                    *certified = renewed;
                }
                // A renewal writes one file before the other.
                Err(error) => tracing::warn!(%error, "keeping the earlier TLS certificate"),
            }
        }
        Some(Arc::clone(certified))
    }
}

impl Files {
    fn stamps(&self) -> Stamps {
        [&self.certificate, &self.key].map(|path| {
            File::open(path)
                .and_then(|file| file.metadata())
                .ok()
                .and_then(|file| Some((file.modified().ok()?, file.len())))
        })
    }

    fn load(&self) -> Result<Arc<CertifiedKey>, SettingsError> {
        let Self { certificate, key } = self;
        let lacks = |path: &Path, what| SettingsError(format!("{} holds no {what} in PEM", path.display()));
        // DER begins with the tag of a sequence, and a length of several bytes.
        let read_pem = |path: &Path| match std::fs::read(path).as_deref() {
            Ok([0x30, 0x81..=0x83, ..]) => Err(SettingsError(format!(
                "{} is DER or PKCS #12; convert it to PEM with openssl",
                path.display()
            ))),
            _ => read_text(path),
        };
        let chain: Vec<_> = CertificateDer::pem_slice_iter(read_pem(certificate)?.as_bytes())
            .collect::<Result<_, _>>()
            .unwrap_or_default();
        if chain.is_empty() {
            return Err(lacks(certificate, "certificate"));
        }
        let private = PrivateKeyDer::from_pem_slice(read_pem(key)?.as_bytes())
            .map_err(|_| lacks(key, "unencrypted private key"))?;
        CertifiedKey::from_der(chain, private, &default_provider()).map(Arc::new).map_err(|error| {
            SettingsError(format!("{} does not go with {}: {error}", key.display(), certificate.display()))
        })
    }
}
