//! Checks a server's certificate as libpq does.
//!
//! rustls checks chains. It follows the web's rules, which refuse three things that libpq accepts and that
//! PostgreSQL installations commonly have: a self-signed certificate that is its own root, a version 1
//! certificate, and a host name that appears only as the common name. Those are checked here.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::{self, Certificate, DNS_NAME, IP_ADDRESS};

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` accepts any issuer.
    pub roots: Option<Vec<CertificateDer<'static>>>,
    /// `None` accepts any name.
    pub host: Option<String>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn check_issuer(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        roots: &[CertificateDer<'static>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = parse(der)?;
        if !leaf.is_valid_at(now) {
            return Err(CertificateError::Expired.into());
        }
        if roots.contains(der) {
            return Ok(());
        }
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        if !leaf.is_version_1 {
            let parsed = ParsedCertificate::try_from(der)?;
            return verify_server_cert_signed_by_trust_anchor(&parsed, &store, intermediates, now, self.algorithms.all);
        }
        let signed_by = |key_info: &[u8]| {
            let mut algorithms =
                self.algorithms.all.iter().filter(|it| it.signature_alg_id().as_ref() == leaf.algorithm);
            algorithms.any(|algorithm| certificate::signs(key_info, *algorithm, leaf.signed, leaf.signature))
        };
        let issued = store.roots.iter().any(|root| {
            *root.subject == *leaf.issuer && root.name_constraints.is_none() && signed_by(&root.subject_public_key_info)
        });
        if issued { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }

    /// TLS 1.3 ties a scheme to one curve, which rustls lists first. TLS 1.2 allows any of them.
    fn check_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
        candidates: usize,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key_info = parse(der)?.key_info;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms).take(candidates);
        if algorithms.any(|algorithm| certificate::signs(key_info, *algorithm, message, signed.signature())) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            self.check_issuer(leaf, intermediates, roots, now)?;
        }
        if let Some(host) = &self.host
            && !names_host(&parse(leaf)?, host)
        {
            return Err(CertificateError::NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_signature(message, leaf, signed, usize::MAX)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        use SignatureScheme::{RSA_PKCS1_SHA256, RSA_PKCS1_SHA384, RSA_PKCS1_SHA512};
        if matches!(signed.scheme, RSA_PKCS1_SHA256 | RSA_PKCS1_SHA384 | RSA_PKCS1_SHA512) {
            return Err(rustls::PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme.into());
        }
        self.check_signature(message, leaf, signed, 1)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<Certificate<'a>, Error> {
    Certificate::parse(der).ok_or(CertificateError::BadEncoding.into())
}

/// The common name counts only when no alternative name is of the host's kind.
fn names_host(leaf: &Certificate<'_>, host: &str) -> bool {
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let host_kind = if address.is_some() { IP_ADDRESS } else { DNS_NAME };
    let listed = leaf.alternative_names().any(|(kind, name)| match kind {
        DNS_NAME => matches(name, host),
        IP_ADDRESS => address.as_deref() == Some(name),
        _ => false,
    });
    listed
        || (leaf.alternative_names().all(|(kind, _)| kind != host_kind)
            && leaf.common_name().is_some_and(|name| matches(name, host)))
}

/// A leading `*.` stands for exactly one label.
fn matches(pattern: &[u8], host: &str) -> bool {
    match (pattern.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain @ [_, ..]), Some((label, rest))) => {
            !label.is_empty() && domain.eq_ignore_ascii_case(rest.as_bytes())
        }
        _ => pattern.eq_ignore_ascii_case(host.as_bytes()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn host_patterns() {
        for (pattern, host, expected) in [
            ("db.example", "DB.example", true),
            ("*.example", "db.example", true),
            ("*.example", "a.db.example", false),
            ("*.example", "example", false),
            ("*.example", ".example", false),
            ("db*.example", "db1.example", false),
            ("db.example\0.other", "db.example", false),
        ] {
            assert_eq!(super::matches(pattern.as_bytes(), host), expected, "{pattern} {host}");
        }
    }
}
