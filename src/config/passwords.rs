//! Names with their passwords, and memcached's file of them: `user:password` on each line.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::text::read_text;

#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    pub user: String,
    pub password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").field("user", &self.user).finish_non_exhaustive()
    }
}

impl Login {
    /// Of a name and its password together.
    pub const MAX_LEN: usize = 1000;

    /// No error quotes the line, which may be a password.
    fn parse(line: &str) -> Result<Self> {
        let (user, password) = line.split_once(':').context("expected user:password")?;
        let (user, password) = (user.trim(), password.trim());
        ensure!(!user.is_empty(), "the user's name is empty");
        ensure!(!password.is_empty(), "the password is empty");
        ensure!(!user.contains(char::is_whitespace), "the user's name has a space in it");
        ensure!(
            !line.contains(['\0', '\u{feff}']),
            "it has a zero byte or a byte-order mark in it"
        );
        ensure!(
            user.len() + password.len() <= Self::MAX_LEN,
            "name and password have more than {} bytes",
            Self::MAX_LEN
        );
        Ok(Self { user: user.into(), password: password.into() })
    }

    /// At least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let mut logins = Vec::new();
        for (number, line) in (1..).zip(read_text(path)?.lines().map(str::trim)) {
            if !line.is_empty() && !line.starts_with('#') {
                let place = || format!("{}, line {number}", path.display());
                logins.push(Self::parse(line).with_context(place)?);
            }
        }
        ensure!(!logins.is_empty(), "{} has no line with user:password", path.display());
        Ok(logins)
    }
}
