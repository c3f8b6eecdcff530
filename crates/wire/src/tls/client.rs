//! TLS to the upstream server.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::SingleCertAndKey;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::verify::Verifier;
use super::{ALPN, load_certificates, load_identity, provider};
use crate::upstream::Identity;
use crate::{Error, Socket};

/// libpq's `sslmode`, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Roots {
    System,
    File(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    pub mode: Mode,
    /// Whether to skip the `SSLRequest`.
    pub direct: bool,
    /// If there are any, the issuer is checked in every mode.
    pub roots: Option<Roots>,
    /// The service role's certificate and key.
    pub certificate: Option<(PathBuf, PathBuf)>,
}

impl Settings {
    /// Like libpq, reads the files for each connection, so that they can be replaced without a restart.
    pub async fn connector(&self, host: &str, identity: Identity) -> Result<TlsConnector, Error> {
        let (settings, host) = (self.clone(), host.to_owned());
        let config = tokio::task::spawn_blocking(move || settings.config(&host, identity));
        Ok(TlsConnector::from(Arc::new(config.await.map_err(io::Error::other)??)))
    }

    pub fn config(&self, host: &str, identity: Identity) -> Result<ClientConfig, Error> {
        let provider = provider();
        let verifier = Verifier {
            roots: self.roots.as_ref().map(Roots::load).transpose()?,
            host: (self.mode == Mode::VerifyFull).then(|| host.to_owned()),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|cause| Error::Config(cause.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match (&self.certificate, identity) {
            (Some((cert, key)), Identity::Service) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(load_identity(cert, key)?)))
            }
            _ => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![ALPN.to_vec()];
        config.resumption = rustls::client::Resumption::disabled();
        Ok(config)
    }

    pub async fn handshake(&self, connector: &TlsConnector, host: &str, stream: TcpStream) -> io::Result<Socket> {
        // This name is only for SNI, which an address leaves out. The verifier has the host as it was given.
        let name = match ServerName::try_from(host.to_owned()) {
            Ok(name) => name,
            Err(_) => stream.peer_addr()?.ip().into(),
        };
        let stream = connector.connect(name, stream).await?;
        if self.direct && stream.get_ref().1.alpn_protocol() != Some(ALPN) {
            return Err(io::Error::other("the server did not agree to the ALPN protocol \"postgresql\""));
        }
        Ok(Socket::Tls(Box::new(stream.into())))
    }
}

impl Roots {
    fn load(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        match self {
            Self::File(path) => load_certificates(path),
            Self::System => Some(rustls_native_certs::load_native_certs().certs)
                .filter(|roots| !roots.is_empty())
                .ok_or_else(|| Error::Config("sslrootcert=system, but the system has no root certificates".to_owned())),
        }
    }
}
