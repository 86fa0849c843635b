//! Reads settings from a file, and lays those of different sources over each other.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use super::choices::{Dialect, Durability, WhenFull};
use super::settings::{SYSLOG, Settings};
use super::text::{line_at, read_text, unknown_setting};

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
    pub fn with_file(self) -> Result<Self> {
        let (implied, ignored) = self.peer.translate()?;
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
        Ok(Self { ignored, salvage, daemon, ..all })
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

/// The line and the cause. A line that may hold a password is not quoted.
fn explain(error: &toml::de::Error, text: &str) -> String {
    let (number, message) = (line_at(text, error.span().map_or(0, |at| at.start)), error.message());
    let line = text.lines().nth(number - 1).unwrap_or_default().trim();
    let mut names = message.split('`').skip(1).step_by(2);
    let cause = match names.next().filter(|_| message.starts_with("unknown field")) {
        Some(unknown) => unknown_setting(unknown, names),
        None if line.to_lowercase().contains("pass") => r#"expected key = "text""#.into(),
        None => format!("{}, in `{line}`", message.trim()),
    };
    format!("line {number}: {cause}")
}
