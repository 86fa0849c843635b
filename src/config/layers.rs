//! Reads settings from a file, and lays those of different sources over each other.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use super::choices::{Dialect, Durability, WhenFull};
use super::settings::{SYSLOG, Settings};
use super::text::{line_at, read_text, unknown_setting};
use super::variables::check_environment;

impl Settings {
    pub fn read_verbatim(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        toml::from_str(&text)
            .map_err(|error| anyhow!("{}, {}", path.display(), explain(&error, &text)))
    }

    /// Reads a TOML file. Relative paths in it start from its own directory.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::read_verbatim(path)?.relative_to(&std::path::absolute(path)?.with_file_name("")))
    }

    pub fn relative_to(mut self, dir: &Path) -> Self {
        let paths = [
            &mut self.data_path,
            &mut self.logs_path,
            &mut self.archive_path,
            &mut self.data_dir,
            &mut self.pidfile,
            &mut self.metadata_file,
            &mut self.ca_file,
            &mut self.cert_file,
            &mut self.key_file,
            &mut self.unix_socket,
            &mut self.auth_file,
            &mut self.ssl_chain_cert,
            &mut self.ssl_key,
            &mut self.ssl_ca_cert,
            &mut self.etcd_ca_file,
            &mut self.etcd_cert_file,
            &mut self.etcd_key_file,
        ];
        let caches = self.ssd_cache.iter_mut().flatten().map(|cache| &mut cache.path);
        paths.into_iter().flatten().chain(caches).for_each(|path| *path = dir.join(&path));
        self
    }

    /// These settings, with `weaker` filling in those that are not set.
    pub fn over(mut self, weaker: Self) -> Result<Self> {
        if self.disable_evictions {
            self.when_full = Some(WhenFull::Refuse);
        }
        let mut table = toml::Table::try_from(weaker)?;
        table.extend(toml::Table::try_from(self).context("a path is not valid UTF-8")?);
        Ok(table.try_into()?)
    }

    /// These settings over those that the peers' flags stand for, and those of the file, if any.
    /// Fails if a variable that looks like a security setting is unknown.
    pub fn with_file(mut self) -> Result<Self> {
        let variable_warnings = check_environment()?;
        let (implied, mut ignored) = self.peer.translate()?;
        // No variable may weaken what `-o` asks of TLS.
        self.ssl_chain_cert.take_if(|_| implied.ssl_chain_cert.is_some());
        self.ssl_key.take_if(|_| implied.ssl_key.is_some());
        self.ssl_ca_cert.take_if(|_| implied.ssl_ca_cert.is_some());
        self.ssl_verify_mode.take_if(|_| implied.ssl_verify_mode.is_some());
        self.ssl_min_version.take_if(|_| implied.ssl_min_version.is_some());
        let file = self.config.as_deref().map(Self::read).transpose()?.unwrap_or_default();
        let defaults = Self {
            dialect: self.peer.is_arcus().then_some(Dialect::Arcus),
            syslog: self.daemon.then(|| SYSLOG.into()),
            ..Self::default()
        };
        let (salvage, daemon, wants_sasl) = (self.salvage, self.daemon, self.peer.enable_sasl);
        let given = self.over(implied)?.with_one_durability()?;
        let all = given.over(file.with_one_durability()?)?.over(defaults)?;
        ensure!(
            !wants_sasl || all.auth_file.is_some(),
            "-S: ramlog reads no SASL database; give -Y a file with lines of user:password"
        );
        if all.enable_ssl == Some(false) && all.ssl_chain_cert.is_some() {
            ignored.push("the ssl_ settings, since enable_ssl is false".into());
        }
        Ok(Self { ignored, variable_warnings, salvage, daemon, ..all })
    }

    /// Folds ARCUS's two switches into `durability`, which they must not contradict.
    fn with_one_durability(mut self) -> Result<Self> {
        let (persistent, is_async) = (self.use_persistence.take(), self.async_logging.take());
        let implied = match (persistent, is_async) {
            (Some(false), _) => Some(Durability::Off),
            (_, Some(true)) => Some(Durability::Async),
            (_, Some(false)) => Some(Durability::Sync),
            (_, None) => None,
        };
        if let Some(given) = self.durability {
            let agrees = match given {
                Durability::Off => persistent != Some(true),
                _ => implied.is_none_or(|implied| implied == given),
            };
            ensure!(
                agrees,
                "durability `{}` contradicts use_persistence or async_logging; set one or the other",
                given.name()
            );
        }
        Ok(Self { durability: self.durability.or(implied), ..self })
    }
}

/// The line and the cause. The line is not quoted, since it may hold a password.
fn explain(error: &toml::de::Error, text: &str) -> String {
    let (number, message) = (line_at(text, error.span().map_or(0, |at| at.start)), error.message());
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let key = line.split_once('=').map(|(key, _)| key.trim());
    let key = key.filter(|key| key.chars().all(|c| c.is_ascii_lowercase() || c == '_'));
    let mut names = message.split('`').skip(1).step_by(2);
    let cause = match (names.next().filter(|_| message.starts_with("unknown field")), key) {
        (Some(unknown), _) => unknown_setting(unknown, names),
        (_, Some(key @ "etcd_password")) if message.starts_with("invalid type") => {
            format!("{key}: expected a string")
        }
        (_, Some(key)) => format!("{key}: {}", message.trim()),
        (_, None) => message.trim().into(),
    };
    format!("line {number}: {cause}")
}
