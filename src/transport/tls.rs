//! Mutual TLS: a cluster's own authority signs every node's certificate, and nothing else is trusted.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use quinn::ConnectionError;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{AlertDescription, RootCertStore};

use super::WIRE_VERSION;
use super::tcp_tls::{certificates, private_key};

/// The name in every node's certificate. It proves membership; addresses may change.
pub const NODE_NAME: &str = "ramlog-node";

pub struct Authority {
    key: KeyPair,
}

impl Authority {
    pub fn generate() -> Result<Self> {
        Ok(Self { key: KeyPair::generate()? })
    }

    pub fn from_key_pem(pem: &str) -> Result<Self> {
        Ok(Self { key: KeyPair::from_pem(pem)? })
    }

    pub fn key_pem(&self) -> String {
        self.key.serialize_pem()
    }

    fn params() -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "ramlog cluster authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params
    }

    pub fn certificate_pem(&self) -> Result<String> {
        Ok(Self::params().self_signed(&self.key)?.pem())
    }

    /// A new node's certificate and private key, as PEM.
    pub fn issue(&self, node: &str) -> Result<(String, String)> {
        let key = KeyPair::generate()?;
        let mut params = CertificateParams::new([NODE_NAME.to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, node);
        Ok((
            params.signed_by(&key, &Issuer::new(Self::params(), &self.key))?.pem(),
            key.serialize_pem(),
        ))
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum exchange, but builds with only a C compiler"
)]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Why a handshake failed, if it never could succeed. Either end may have sent the TLS alert.
pub(super) fn incompatibility(error: &ConnectionError) -> Option<&'static str> {
    let code = match error {
        ConnectionError::TransportError(error) => error.code,
        ConnectionError::ConnectionClosed(close) => close.error_code,
        _ => return None,
    };
    let alert = u8::try_from(u64::from(code).checked_sub(0x100)?).ok()?;
    Some(if alert == u8::from(AlertDescription::NoApplicationProtocol) {
        "the two run releases with incompatible wire versions"
    } else {
        "the two do not have valid certificates from the same cluster's authority"
    })
}

fn roots(authority: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots
        .add(certificates(authority)?.remove(0))
        .with_context(|| format!("{} is no certificate", authority.display()))?;
    Ok(roots)
}

/// A name that follows from an authority's key. It reaches etcd, so it may never change.
pub fn cluster_name(authority: &Path) -> Result<String> {
    Ok(format!(
        "{:016x}",
        xxhash_rust::xxh3::xxh3_64(&roots(authority)?.roots[0].subject_public_key_info)
    ))
}

pub struct Credentials {
    roots: Arc<RootCertStore>,
    certificate: CertificateDer<'static>,
    key: PrivateKeyDer<'static>,
}

impl Credentials {
    pub fn load(authority: &Path, certificate: &Path, key: &Path) -> Result<Self> {
        let this = Self {
            roots: Arc::new(roots(authority)?),
            certificate: certificates(certificate)?.remove(0),
            key: private_key(key)?,
        };
        this.verifier()?.verify_client_cert(&this.certificate, &[], UnixTime::now()).with_context(
            || {
                format!(
                    "{} is not a valid certificate from the cluster's authority, {}",
                    certificate.display(),
                    authority.display()
                )
            },
        )?;
        Ok(this)
    }

    fn verifier(&self) -> Result<Arc<dyn ClientCertVerifier>> {
        Ok(WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider()).build()?)
    }

    pub(super) fn server(&self, wire_version: &[u8]) -> Result<quinn::ServerConfig> {
        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(self.verifier()?)
            .with_single_cert(vec![self.certificate.clone()], self.key.clone_key())
            .context("the node's key does not go with its certificate")?;
        config.alpn_protocols = vec![wire_version.to_vec()];
        Ok(quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(config)?)))
    }

    pub(super) fn client(&self) -> Result<quinn::ClientConfig> {
        let mut config = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(vec![self.certificate.clone()], self.key.clone_key())?;
        config.alpn_protocols = vec![WIRE_VERSION.to_vec()];
        Ok(quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(config)?)))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use quinn::Endpoint;

    use super::*;
    use crate::transport::{Probe, Quic, Transport};

    #[tokio::test]
    async fn both_ends_name_a_difference_in_wire_versions() {
        let (dir, authority) = (tempfile::tempdir().unwrap(), Authority::generate().unwrap());
        let (certificate, key) = authority.issue("node").unwrap();
        let [ca, certificate, key] =
            [("ca", authority.certificate_pem().unwrap()), ("node", certificate), ("key", key)]
                .map(|(name, pem)| {
                    std::fs::write(dir.path().join(name), pem).unwrap();
                    dir.path().join(name)
                });
        let (credentials, any) =
            (Credentials::load(&ca, &certificate, &key).unwrap(), "127.0.0.1:0".parse().unwrap());
        let other = Endpoint::server(credentials.server(b"ramlog/0").unwrap(), any).unwrap();
        let (this, limit) = (
            Quic::bind(any, &credentials, Duration::from_secs(5)).unwrap(),
            Duration::from_secs(60),
        );
        let refusal = async { other.accept().await.unwrap().await.unwrap_err() };
        let (probe, refusal) =
            tokio::join!(this.probe(other.local_addr().unwrap(), limit), refusal);
        assert!(matches!(probe, Probe::Incompatible(cause) if cause.contains("wire versions")));
        assert!(incompatibility(&refusal).unwrap().contains("wire versions"));
    }
}
