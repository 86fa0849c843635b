//! Finds the variables that were meant for ramlog, but that nothing reads.
//!
//! A misspelt flag or key is an error, but the environment is shared with other programs, so an
//! unknown variable only gets a warning. The exception is one that seems meant to guard the node:
//! to start without it would leave the data open, so it stops the start. Values are never shown,
//! since they may be secrets.

use anyhow::{Result, bail};
use clap::{Args, Command};
use strsim::damerau_levenshtein;

use super::Settings;

const PREFIX: &str = "RAMLOG_";

/// The settings that limit who may do what, and `CONFIG`, whose file may hold any of them.
const SECURITY_SETTINGS: &[&str] = &[
    "AUTH_FILE",
    "CA_FILE",
    "CERT_FILE",
    "CONFIG",
    "DISABLE_DUMPING",
    "DISABLE_FLUSH_ALL",
    "ENABLE_SSL",
    "ETCD_CA_FILE",
    "ETCD_CERT_FILE",
    "ETCD_KEY_FILE",
    "ETCD_PASSWORD",
    "ETCD_USER",
    "HTTP",
    "KEY_FILE",
    "LISTEN",
    "SSL_CA_CERT",
    "SSL_CHAIN_CERT",
    "SSL_KEY",
    "SSL_MIN_VERSION",
    "SSL_VERIFY_MODE",
    "UNIX_MASK",
    "UNIX_SOCKET",
    "USER",
];

/// Other names for `CONFIG`, without underscores.
const CONFIG_NAMES: &[&str] = &["CONF", "CONFFILE", "CONFIGFILE", "CONFIGPATH", "CONFIGURATION"];

/// Words that show a variable to be about security, by the word that our settings have for it.
const SECURITY_WORDS: &[(&str, &[&str])] = &[
    ("AUTH", &["AUTH", "AUTHENTICATION", "CREDENTIAL", "LOGIN", "SASL", "USERNAME", "USERS"]),
    ("AUTH", &["PASS", "PASSWD", "PASSWORD"]),
    ("SSL", &["SSL", "TLS", "MTLS"]),
    ("CERT", &["CERT", "CERTIFICATE"]),
    ("LISTEN", &["LISTEN", "BIND"]),
    ("DISABLE", &["FLUSH", "DUMPING"]),
];

/// What people join to one of the security words without an underscore.
const WORD_ENDINGS: &[&str] = &["", "S", "FILE", "PATH", "ADDR", "ADDRESS", "ENABLED"];

/// The variables with which ramlog's own commands log in. `import` has them again behind `FROM_`.
const CLIENT_VARIABLES: &[&str] =
    &["AUTH_FILE", "USERNAME", "PASSWORD", "TLS", "TLS_CA", "TLS_NAME", "TLS_CERT", "TLS_KEY"];

/// Returns a warning for each unknown variable of this process, or fails if any is about security.
pub(super) fn check_environment() -> Result<Vec<String>> {
    let settings = setting_names();
    let mut warnings = Vec::new();
    let mut errors = Vec::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        let Some(guess) = guess_meaning(&name, &value.to_string_lossy(), &settings) else {
            continue;
        };
        let message = format!(
            "unknown variable `{}`; the nearest is `{PREFIX}{}`",
            name.escape_debug(),
            guess.setting
        );
        if guess.is_security { errors.push(message) } else { warnings.push(message) }
    }
    if !errors.is_empty() {
        bail!(
            "{}. A node does not start with a security setting in doubt: correct the name, or unset it",
            errors.join(", and ")
        );
    }
    Ok(warnings)
}

/// The setting that an unknown variable most likely stands for.
#[derive(Debug, PartialEq, Eq)]
struct Guess<'a> {
    setting: &'a str,
    is_security: bool,
}

/// The variable of every setting, without the prefix.
fn setting_names() -> Vec<String> {
    let command = Settings::augment_args(Command::new("ramlog"));
    let variables = command.get_arguments().filter_map(|argument| argument.get_env()?.to_str());
    variables.filter_map(|name| name.strip_prefix(PREFIX)).map(String::from).collect()
}

/// None if the variable is known, or is not meant for ramlog.
fn guess_meaning<'a>(name: &str, value: &str, settings: &'a [String]) -> Option<Guess<'a>> {
    let is_known = |rest: &str| settings.iter().any(|known| known == rest) || has_other_use(rest);
    if name.strip_prefix(PREFIX).is_some_and(is_known) || is_from_kubernetes(name, value) {
        return None;
    }
    let words = words_behind_prefix(name, settings)?;
    let letters = words.concat();
    let settings = || settings.iter().map(String::as_str);

    if CONFIG_NAMES.contains(&&*letters) {
        return Some(Guess { setting: "CONFIG", is_security: true });
    }
    let setting = nearest(&letters, settings())?;
    if is_misspelling(&letters, setting) {
        return Some(Guess { setting, is_security: SECURITY_SETTINGS.contains(&setting) });
    }
    if let Some(topic) = security_topic(&words) {
        let on_topic = SECURITY_SETTINGS.iter().copied().filter(|known| known.contains(topic));
        return Some(Guess { setting: nearest(&letters, on_topic)?, is_security: true });
    }
    // A name that adds words to a setting's, or lacks some, is many letters away from it.
    let shares_start = |known: &&str| known.split('_').next() == words.first().map(String::as_str);
    let related = nearest(&letters, settings().filter(shares_start));
    Some(Guess { setting: related.unwrap_or(setting), is_security: false })
}

/// Whether a variable that is no setting is read by another part of the project, or is Docker's
/// copy of the environment of a linked container. `name` is without the prefix.
fn has_other_use(name: &str) -> bool {
    name == "DETACHED"
        || ["TEST_", "SIM_", "ENV_"].iter().any(|start| name.starts_with(start))
        || CLIENT_VARIABLES.contains(&name.strip_prefix("FROM_").unwrap_or(name))
}

/// Kubernetes gives each container variables that start with the name of a service near it.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let words: Vec<_> = name.split('_').collect();
    let is_url = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    let names_port = |words: &[&str]| match words {
        ["PORT", number, "TCP" | "UDP" | "SCTP"] => number.parse::<u16>().is_ok(),
        _ => false,
    };
    name.ends_with("_SERVICE_HOST")
        || words.windows(2).any(|pair| pair == ["SERVICE", "PORT"])
        || words.windows(3).any(names_port)
        || name.ends_with("_PORT") && is_url
}

/// The words of `name` in upper case, without the prefix, however that is written or repeated.
/// None if it lacks the prefix.
fn words_behind_prefix(name: &str, settings: &[String]) -> Option<Vec<String>> {
    let name = name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let split = |text: &str| -> Vec<String> {
        text.split('_').filter(|word| !word.is_empty()).map(String::from).collect()
    };
    // A prefix with a wrong letter counts only in front of a setting's very name.
    let (first, rest) = name.split_once('_').unwrap_or_default();
    if damerau_levenshtein(first, "RAMLOG") == 1 && settings.iter().any(|known| known == rest) {
        return Some(split(rest));
    }
    let mut rest = without_prefix(&name)?;
    while let Some(shorter) = without_prefix(rest) {
        rest = shorter;
    }
    Some(split(rest))
}

fn without_prefix(name: &str) -> Option<&str> {
    let name = name.trim_start_matches('_');
    name.strip_prefix("RAMLOG").or_else(|| name.strip_prefix("RAM_LOG"))
}

/// How many edits turn `letters` into a known name, whose underscores do not count.
fn distance(letters: &str, known: &str) -> usize {
    damerau_levenshtein(letters, &known.replace('_', ""))
}

fn nearest<'a>(letters: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    known.min_by_key(|known| distance(letters, known))
}

/// One edit in four letters is taken for a slip, and more for another name.
fn is_misspelling(letters: &str, known: &str) -> bool {
    let known_len = known.replace('_', "").len();
    distance(letters, known) <= (known_len / 4).clamp(1, 3)
}

/// The word that our settings have for the part of security which `words` speak of, if any.
fn security_topic(words: &[String]) -> Option<&'static str> {
    let is_used = |stem: &&str| {
        let mut endings = words.iter().filter_map(|word| word.strip_prefix(stem));
        endings.any(|ending| WORD_ENDINGS.contains(&ending))
    };
    let (topic, _) = SECURITY_WORDS.iter().find(|(_, stems)| stems.iter().any(is_used))?;
    Some(if words.iter().any(|word| word == "ETCD") { "ETCD" } else { topic })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_guesses(names: &str, setting: &str, is_security: bool) {
        let settings = setting_names();
        for name in names.split(' ') {
            let expected = Some(Guess { setting, is_security });
            assert_eq!(guess_meaning(name, "x", &settings), expected, "{name}");
        }
    }

    #[test]
    fn every_security_setting_exists_and_any_lost_letter_of_it_is_noticed() {
        let settings = setting_names();
        for setting in SECURITY_SETTINGS {
            assert!(settings.iter().any(|known| known == setting), "{setting}");
            for lost in 0..PREFIX.len() + setting.len() {
                let mut name = format!("{PREFIX}{setting}");
                name.remove(lost);
                let guess = guess_meaning(&name, "x", &settings);
                assert!(guess.is_some_and(|guess| guess.is_security), "{name}");
            }
        }
    }

    #[test]
    fn other_spellings_of_a_security_setting_are_errors() {
        let spellings = "RAMLOG_AUTHFILE ramlog_auth_file RAMLOG_auth_file RAMLOG-AUTH-FILE \
                         RAMLOGAUTHFILE RAMLOG__AUTH_FILE RAMLOG_AUTH_FILES RAM_LOG_AUTH_FILE \
                         RAMLOG_RAMLOG_AUTH_FILE RAMLGO_AUTH_FILE RAMLOG_AUHT_FILE RAMLOG_AUTH_FILE\t";
        assert_guesses(spellings, "AUTH_FILE", true);
    }

    #[test]
    fn other_words_for_a_security_setting_are_errors() {
        let passwords = "RAMLOG_AUTH RAMLOG_PASSWORD_FILE RAMLOG_PASSWORDS RAMLOG_SASL_PWDB";
        assert_guesses(passwords, "AUTH_FILE", true);
        assert_guesses("RAMLOG_ENABLE_TLS RAMLOG_USE_SSL", "ENABLE_SSL", true);
        assert_guesses("RAMLOG_LISTEN_ADDRESS RAMLOG_BIND", "LISTEN", true);
        assert_guesses("RAMLOG_ETCD_USERNAME", "ETCD_USER", true);
        assert_guesses("RAMLOG_CONFIG_FILE RAMLOG_CONFIG_PATH RAMLOG_CONF", "CONFIG", true);
    }

    #[test]
    fn other_unknown_variables_are_warnings() {
        assert_guesses("RAMLOG_MEMORYLIMIT RAMLOG_MEMORY", "MEMORY_LIMIT", false);
        assert_guesses("RAMLOG_LISTEN_BACKLOGS", "LISTEN_BACKLOG", false);
        let settings = setting_names();
        for rest in ["VERSION", "HOME", "HOST", "AUTHOR", "LOG_FILE", "ETCD_VERSION", "UID", ""] {
            let guess = guess_meaning(&format!("{PREFIX}{rest}"), "x", &settings);
            assert!(guess.is_some_and(|guess| !guess.is_security), "{rest}");
        }
    }

    #[test]
    fn the_variables_of_kubernetes_and_of_other_programs_pass() {
        let settings = setting_names();
        let endings = "SERVICE_HOST SERVICE_PORT SERVICE_PORT_TLS PORT PORT_11211_TCP \
                       PORT_11211_UDP_PROTO PORT_11211_TCP_PORT PORT_11211_TCP_ADDR";
        for service in ["RAMLOG", "RAMLOG_TLS", "RAMLOG_AUTH", "RAMLOG_ETCD", "RAMLOGS"] {
            for ending in endings.split(' ') {
                let name = format!("{service}_{ending}");
                assert_eq!(guess_meaning(&name, "tcp://10.0.0.1:1", &settings), None, "{name}");
            }
        }
        for name in ["PATH", "AUTH_FILE", "SSL_CERT_FILE", "RAMLOG_DETACHED", "RAMLOG_SIM_SEED"] {
            assert_eq!(guess_meaning(name, "x", &settings), None, "{name}");
        }
    }
}
