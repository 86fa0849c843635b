//! The flags with which a command logs in to a server, and speaks TLS to it.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::client::Dialer;
use crate::config::Login;
use crate::transport::{Trust, connector};

/// `import` needs them twice, and clap cannot put a prefix on a flattened struct.
macro_rules! login_flags {
    ($name:ident, $flag:literal, $variable:literal, $heading:literal, $file:expr, $tls:expr) => {
        #[derive(clap::Args)]
        #[command(next_help_heading = $heading)]
        pub struct $name {
            /// File with lines of user:password; the first counts, or that of the user who is named
            #[arg(id = concat!($flag, "auth-file"), long = concat!($flag, "auth-file"), short = $file, env = concat!($variable, "AUTH_FILE"), value_name = "FILE")]
            auth_file: Option<PathBuf>,

            /// User to log in as
            #[arg(id = concat!($flag, "username"), long = concat!($flag, "username"), alias = concat!($flag, "user"), env = concat!($variable, "USERNAME"), value_name = "NAME")]
            username: Option<String>,

            /// That user's password; other users of the machine can see a flag, so prefer the variable or the file
            #[arg(id = concat!($flag, "password"), long = concat!($flag, "password"), env = concat!($variable, "PASSWORD"), hide_env_values = true, value_name = "TEXT")]
            password: Option<String>,

            /// Speak TLS; the flags below imply it
            #[arg(id = concat!($flag, "tls"), long = concat!($flag, "tls"), short = $tls, env = concat!($variable, "TLS"), value_parser = clap::builder::BoolishValueParser::new())]
            tls: bool,

            /// The server's certificate, or an authority that signed it [default: the system's authorities]
            #[arg(id = concat!($flag, "tls-ca"), long = concat!($flag, "tls-ca"), env = concat!($variable, "TLS_CA"), value_name = "FILE")]
            tls_ca: Option<PathBuf>,

            /// The name in the server's certificate [default: its host]
            #[arg(id = concat!($flag, "tls-name"), long = concat!($flag, "tls-name"), env = concat!($variable, "TLS_NAME"), value_name = "NAME")]
            tls_name: Option<String>,

            /// A client certificate
            #[arg(id = concat!($flag, "tls-cert"), long = concat!($flag, "tls-cert"), env = concat!($variable, "TLS_CERT"), value_name = "FILE")]
            tls_cert: Option<PathBuf>,

            /// Its private key [default: in the certificate's file]
            #[arg(id = concat!($flag, "tls-key"), long = concat!($flag, "tls-key"), env = concat!($variable, "TLS_KEY"), requires = concat!($flag, "tls-cert"), value_name = "FILE")]
            tls_key: Option<PathBuf>,
        }

        impl $name {
            pub fn dialer(&self) -> Result<Dialer> {
                let Self { auth_file, username, password, tls, tls_ca, tls_name, tls_cert, tls_key } = self;
                let identity = tls_cert.clone().map(|chain| (chain.clone(), tls_key.clone().unwrap_or(chain)));
                let tls = *tls || tls_ca.is_some() || tls_name.is_some() || identity.is_some();
                Ok(Dialer {
                    login: choose(auth_file, username, password)?,
                    tls: tls.then(|| connector(tls_ca.as_deref(), Trust::AuthoritiesOrServers, identity.as_ref())).transpose()?,
                    tls_name: tls_name.clone(),
                    flag_prefix: $flag,
                })
            }
        }
    };
}

login_flags!(LoginFlags, "", "RAMLOG_", "Logging in", Some('Y'), Some('Z'));
login_flags!(SourceLoginFlags, "from-", "RAMLOG_FROM_", "Logging in to the source", None, None);

fn choose(
    file: &Option<PathBuf>,
    user: &Option<String>,
    password: &Option<String>,
) -> Result<Option<Login>> {
    Ok(match (file, user.clone(), password.clone()) {
        (_, Some(user), Some(password)) => Some(Login { user, password }),
        (_, None, Some(_)) => bail!("there is a password, but no username"),
        (Some(file), user, None) => {
            let is_wanted = |login: &Login| user.as_ref().is_none_or(|user| *user == login.user);
            let login = Login::read_all(file)?.into_iter().find(is_wanted);
            Some(login.with_context(|| format!("{} has no line for that user", file.display()))?)
        }
        (None, Some(_), None) => bail!("there is a username, but no password"),
        (None, None, None) => None,
    })
}
