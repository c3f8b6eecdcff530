//! TLS for the listener, and what both legs share.

mod certificate;
pub(crate) mod client;
mod verify;

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use self::certificate::Certificate;
use crate::{Error, Socket};

const ALPN: &[u8] = b"postgresql";

/// The listener's certificate, and whether clients must use it.
#[derive(Clone)]
pub struct ServerTls {
    acceptor: TlsAcceptor,
    binding: Option<Vec<u8>>,
    required: bool,
}

impl ServerTls {
    /// Reads a PEM certificate chain and its unencrypted key. If `required`, logins over plain TCP are refused.
    pub fn load(cert: &Path, key: &Path, required: bool) -> Result<Self, Error> {
        let identity = load_identity(cert, key)?;
        let binding = identity.cert.first().and_then(|der| Certificate::parse(der)?.binding());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|cause| Error::Config(cause.to_string()))?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = vec![ALPN.to_vec()];
        // PostgreSQL resumes no sessions, so its clients do not expect to.
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        Ok(Self { acceptor: TlsAcceptor::from(Arc::new(config)), binding, required })
    }

    pub(crate) fn is_required(&self) -> bool {
        self.required
    }

    pub(crate) fn binding(&self) -> Option<Vec<u8>> {
        self.binding.clone()
    }

    /// A `direct` handshake had no `SSLRequest`, so only ALPN shows that the client means to speak our protocol.
    pub(crate) async fn accept(&self, stream: TcpStream, direct: bool) -> Result<Socket, Error> {
        let handshake = self.acceptor.accept(stream).await;
        let stream = handshake.map_err(|cause| Error::protocol(format!("TLS handshake with the client: {cause}")))?;
        let has_alpn = stream.get_ref().1.alpn_protocol() == Some(ALPN);
        let socket = Socket::Tls(Box::new(stream.into()));
        if direct && !has_alpn {
            let error = Error::protocol("direct TLS needs the ALPN protocol \"postgresql\"");
            return Err(crate::channel::Channel::new(socket).fail(error).await);
        }
        Ok(socket)
    }
}

/// The channel-binding data of the certificate that the other end presented.
pub(crate) fn peer_binding(socket: &Socket) -> Option<Vec<u8>> {
    let Socket::Tls(stream) = socket else { return None };
    Certificate::parse(stream.get_ref().1.peer_certificates()?.first()?)?.binding()
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it is the provider that builds everywhere")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn load_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => Err(unusable("certificate", path, "no PEM certificate in it")),
        Ok(certificates) => Ok(certificates),
        Err(cause) => Err(unusable("certificate", path, cause)),
    }
}

fn load_identity(cert_path: &Path, key_path: &Path) -> Result<CertifiedKey, Error> {
    let chain = load_certificates(cert_path)?;
    let key = PrivateKeyDer::from_pem_file(key_path).map_err(|cause| match cause {
        rustls::pki_types::pem::Error::Io(cause) => unusable("key", key_path, cause),
        // Other errors quote the file.
        _ => unusable("key", key_path, "no unencrypted PEM private key in it"),
    })?;
    let key = ring::sign::any_supported_type(&key).map_err(|cause| unusable("key", key_path, cause))?;
    // rustls has this check too, but it refuses version 1 certificates.
    let leaf = chain.first().and_then(|der| Certificate::parse(der));
    let leaf = leaf.ok_or_else(|| unusable("certificate", cert_path, "not an X.509 certificate"))?;
    if key.public_key().is_some_and(|public| !public.ends_with(leaf.key_info)) {
        return Err(unusable("key", key_path, "it does not match the certificate"));
    }
    Ok(CertifiedKey::new(chain, key))
}

fn unusable(what: &str, path: &Path, cause: impl Display) -> Error {
    Error::Config(format!("could not use the {what} file {}: {cause}", path.display()))
}
