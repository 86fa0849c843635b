//! TLS over TCP, from PEM files: for the client port, for the commands that use it, and for etcd.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, DigitallySignedStruct, InconsistentKeys, RootCertStore, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::tls::provider;
use crate::config::{Encryption, TlsConfig, read_text};

/// What stands outside its blocks may be in any code page.
fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let raw = || path.is_file().then(|| std::fs::read(path).ok()).flatten();
    read_text(path).map(String::into_bytes).or_else(|error| raw().ok_or(error))
}

/// At least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(&read_pem(path)?).collect::<Result<Vec<_>, _>>();
    let all = all.ok().filter(|all| !all.is_empty());
    all.with_context(|| format!("{} has no certificate in PEM format", path.display()))
}

/// The parser's own error is left out, since it may quote the file.
pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&read_pem(path)?)
        .map_err(|_| anyhow!("{} has no unencrypted private key in PEM format", path.display()))
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    ensure!(roots.add_parsable_certificates(certificates).0 > 0, "no authority is trusted");
    Ok(Arc::new(roots))
}

pub fn acceptor(config: &TlsConfig, encryption: Encryption) -> Result<TlsAcceptor> {
    let (chain, key) = (config.chain_file.display(), config.key_file.display());
    let signer = provider().key_provider.load_private_key(private_key(&config.key_file)?);
    let signer = signer.with_context(|| {
        format!("{key} is no RSA key of 2048 to 4096 bits, and no P-256, P-384 or Ed25519 key")
    })?;
    let identity = CertifiedKey::new(certificates(&config.chain_file)?, signer);
    // Any other error is about the certificate's form, such as version 1, which is for clients to judge.
    if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        bail!("the key in {key} does not go with the first certificate in {chain}");
    }
    let verifier = match config.ca_file.as_ref().filter(|_| encryption > Encryption::Tls) {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let roots = roots(certificates(path)?).with_context(|| path.display().to_string())?;
            let builder = WebPkiClientVerifier::builder_with_provider(roots, provider());
            let is_optional = encryption == Encryption::OptionalCertificate;
            if is_optional { builder.allow_unauthenticated() } else { builder }.build()?
        }
    };
    let versions =
        if config.only_version_1_3 { &[&rustls::version::TLS13] } else { rustls::ALL_VERSIONS };
    let server = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(versions)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    Ok(Arc::new(server).into())
}

/// What the certificates in a file of trusted ones may be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    Authorities,
    /// A server's own is taken whatever its names and dates.
    AuthoritiesOrServers,
}

/// Trusts the certificates in a file, or else the system's. `identity` is a certificate and its key.
pub fn connector(
    trusted: Option<&Path>,
    trust: Trust,
    identity: Option<&(PathBuf, PathBuf)>,
) -> Result<TlsConnector> {
    let listed = trusted.map(certificates).transpose()?;
    let roots =
        roots(listed.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs))?;
    let usual = WebPkiServerVerifier::builder_with_provider(roots, provider()).build()?;
    let listed = listed.filter(|_| trust == Trust::AuthoritiesOrServers);
    let verifier = ListedOrSigned { listed: listed.unwrap_or_default(), usual };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let client = match identity {
        Some((chain, key)) => builder
            .with_client_auth_cert(certificates(chain)?, private_key(key)?)
            .with_context(|| format!("{} does not go with {}", key.display(), chain.display()))?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(client).into())
}

/// Also takes a server whose very certificate is listed. That is how a self-signed one is trusted,
/// which the usual check would refuse as an authority's.
#[derive(Debug)]
struct ListedOrSigned {
    listed: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for ListedOrSigned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.listed.iter().any(|listed| listed == certificate) {
            return Ok(ServerCertVerified::assertion());
        }
        self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
