//! Who may use the client port: passwords and certificates, as their files were last read.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use ring::digest::{Digest, SHA256, digest};
use subtle::{Choice, ConstantTimeEq};
use tokio_rustls::TlsAcceptor;

use crate::config::{Config, Encryption, Login};
use crate::transport::acceptor;

pub struct Access {
    /// Digests, so that the time of a comparison does not even tell a length.
    logins: Vec<Digest>,
    acceptors: BTreeMap<Encryption, TlsAcceptor>,
}

fn digest_of(Login { user, password }: &Login) -> Digest {
    digest(&SHA256, &[&user.len().to_le_bytes(), user.as_bytes(), password.as_bytes()].concat())
}

impl Access {
    pub fn load(config: &Config) -> Result<Self> {
        let logins = config.auth_file.as_deref().map(Login::read_all).transpose()?;
        let mut acceptors = BTreeMap::new();
        for endpoint in config.listen.iter().filter(|it| it.encryption != Encryption::None) {
            let tls = config.tls.as_ref().expect("it was checked");
            acceptors.insert(endpoint.encryption, acceptor(tls, endpoint.encryption)?);
        }
        Ok(Self { logins: logins.iter().flatten().map(digest_of).collect(), acceptors })
    }

    pub(super) fn admits(&self, login: &Login) -> bool {
        let given = digest_of(login);
        let matches = self.logins.iter().map(|known| known.as_ref().ct_eq(given.as_ref()));
        matches.fold(Choice::from(0), |any, matches| any | matches).into()
    }

    pub(super) fn acceptor(&self, encryption: Encryption) -> Option<TlsAcceptor> {
        self.acceptors.get(&encryption).cloned()
    }

    /// What an operator should know of this configuration.
    pub fn warnings(config: &Config) -> Vec<String> {
        let mut warnings = config.variable_warnings.clone();
        for (variable, is_guarded, flag) in [
            ("RAMLOG_PASSWORD", config.auth_file.is_some(), "-Y"),
            ("RAMLOG_TLS", config.tls.is_some(), "-Z"),
            ("RAMLOG_TLS_CERT", config.tls.is_some(), "-Z"),
        ] {
            if !is_guarded && std::env::var_os(variable).is_some() {
                warnings.push(format!(
                    "{variable} is for ramlog's client commands, and does not guard this node; see {flag}"
                ));
            }
        }
        for endpoint in config.listen.iter().filter(|_| config.unix_socket.is_none()) {
            let is_guarded =
                config.auth_file.is_some() || endpoint.encryption == Encryption::Certificate;
            if !is_guarded && !endpoint.address.ip().to_canonical().is_loopback() {
                warnings.push(format!(
                    "there is no authentication on {}, so anyone who can reach it can read and delete all data; see -Y and -Z",
                    endpoint.address
                ));
            }
        }
        if let Some(address) =
            config.http.filter(|address| !address.ip().to_canonical().is_loopback())
        {
            warnings.push(format!(
                "anyone who can reach {address} can see the metrics and the status page"
            ));
        }
        let secrets = [
            config.auth_file.as_ref(),
            config.tls.as_ref().map(|tls| &tls.key_file),
            config.cluster.as_ref().map(|cluster| &cluster.key_file),
        ];
        for path in secrets.into_iter().flatten() {
            if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0) {
                warnings.push(format!("every user may read {}; see chmod o-r", path.display()));
            }
        }
        warnings
    }
}
