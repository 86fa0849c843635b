//! Mutual TLS: a cluster's own authority signs every node's certificate, and nothing else is trusted.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;

use super::WIRE_VERSION;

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
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub struct Credentials {
    roots: Arc<RootCertStore>,
    certificate: CertificateDer<'static>,
    key: PrivateKeyDer<'static>,
}

impl Credentials {
    pub fn load(authority: &Path, certificate: &Path, key: &Path) -> Result<Self> {
        fn read<T: PemObject>(path: &Path) -> Result<T> {
            T::from_pem_file(path).with_context(|| format!("cannot read {} as PEM", path.display()))
        }
        let mut roots = RootCertStore::empty();
        roots
            .add(read(authority)?)
            .with_context(|| format!("{} is no certificate", authority.display()))?;
        Ok(Self { roots: Arc::new(roots), certificate: read(certificate)?, key: read(key)? })
    }

    pub(super) fn server(&self) -> Result<quinn::ServerConfig> {
        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider())
                    .build()?,
            )
            .with_single_cert(vec![self.certificate.clone()], self.key.clone_key())
            .context("the node's key does not go with its certificate")?;
        config.alpn_protocols = vec![WIRE_VERSION.to_vec()];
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
