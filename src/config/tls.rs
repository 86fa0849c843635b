//! The settings of TLS for clients, checked. No file is read here.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::{Settings, within};

/// What a listener asks of its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encryption {
    None,
    Tls,
    /// A client's certificate is checked, if it sends one.
    OptionalCertificate,
    Certificate,
}

impl Encryption {
    /// memcached's, for an address of `-l`.
    pub(super) const PREFIXES: [(&str, Self); 3] =
        [("notls:", Self::None), ("btls:", Self::Tls), ("mtls:", Self::Certificate)];
}

#[derive(Clone, Debug)]
pub struct TlsConfig {
    pub chain_file: PathBuf,
    pub key_file: PathBuf,
    /// The authorities that sign clients' certificates.
    pub ca_file: Option<PathBuf>,
    /// For an address with no prefix.
    pub encryption: Encryption,
    pub only_version_1_3: bool,
}

impl TlsConfig {
    pub(super) fn new(settings: &Settings) -> Result<Option<Self>> {
        let Settings { ssl_chain_cert, ssl_key, ssl_ca_cert, ssl_verify_mode, .. } = settings;
        if settings.enable_ssl != Some(true) {
            let asks = [ssl_chain_cert, ssl_key, ssl_ca_cert].iter().any(|file| file.is_some())
                || ssl_verify_mode.is_some_and(|mode| mode > 0);
            ensure!(
                !asks || settings.enable_ssl == Some(false),
                "there are ssl_ settings, but TLS is off; add -Z"
            );
            return Ok(None);
        }
        ensure!(settings.unix_socket.is_none(), "TLS (-Z) is for TCP, not for a Unix socket (-s)");
        let chain_file = ssl_chain_cert
            .clone()
            .context("TLS (-Z) needs a certificate; add -o ssl_chain_cert=FILE,ssl_key=FILE")?;
        let min_version = within("ssl_min_version", settings.ssl_min_version.unwrap_or(2), 0..=3)?;
        Ok(Some(Self {
            key_file: ssl_key.clone().unwrap_or_else(|| chain_file.clone()),
            chain_file,
            ca_file: ssl_ca_cert.clone(),
            encryption: match within("ssl_verify_mode", ssl_verify_mode.unwrap_or(0), 0..=3)? {
                0 => Encryption::Tls,
                1 => Encryption::OptionalCertificate,
                _ => Encryption::Certificate,
            },
            only_version_1_3: min_version == 3,
        }))
    }
}
