//! The settings that a node takes from the members of the cluster that it is added to.
//!
//! Any node serves any key, so one that lacks the others' passwords or TLS opens the whole cluster.
//! A node that comes back is treated like a new one, since its own file has missed every change
//! that was made while it was away.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use toml::Table;

use super::Settings;
use super::tls::Encryption;

impl Settings {
    /// The settings for a node that joins `members`. From the strongest source to the weakest: the
    /// values that most members agree on, the node's `former` settings, those of the first member,
    /// and the passwords and TLS of any member.
    pub fn inherited(members: &[Self], former: Option<Self>) -> Result<Self> {
        let mut settings = majority(members)?.over(former.unwrap_or_default())?;
        settings = settings.over(members.first().cloned().unwrap_or_default())?;
        for member in members {
            settings = settings.over(member.client_security())?;
        }
        Ok(settings)
    }

    /// The client addresses for a node at `address` that joins `members`: the first member's, with
    /// their kinds of TLS, and with the new node in place of that member's own host.
    pub fn inherited_listen(members: &[Self], address: SocketAddr) -> Option<Vec<String>> {
        let model = members.first()?;
        let mut entries = Vec::new();
        let mut has_own_host = false;
        let mut foreign_prefix = None;
        for entry in model.listen_entries() {
            let is_shared = members.iter().all(|member| member.listen_entries().contains(&entry));
            // An entry that members on different hosts share was not chosen for one of those hosts.
            let is_common = is_shared && !members.iter().all(|member| entry.is_host_of(member));
            if is_common {
                entries.push(entry.text.to_owned());
            } else if entry.is_host_of(model) {
                entries.push(entry.moved(model, address));
                has_own_host = true;
            } else {
                foreign_prefix.get_or_insert(entry.prefix());
            }
        }
        // The model listens on some other address of its machine, which the new one does not have.
        if let Some(prefix) = foreign_prefix.filter(|_| !has_own_host) {
            entries.push(format!("{prefix}{}", address.ip()));
        }
        Some(entries).filter(|entries| !entries.is_empty())
    }

    fn listen_entries(&self) -> Vec<ListenEntry<'_>> {
        let texts = self.listen.iter().flatten().flat_map(|list| list.split(','));
        texts.map(|text| ListenEntry { text: text.trim() }).collect()
    }

    /// Only the settings of clients' passwords and TLS.
    fn client_security(&self) -> Self {
        let passwords = Self { auth_file: self.auth_file.clone(), ..Self::default() };
        if self.enable_ssl != Some(true) {
            return passwords;
        }
        Self {
            enable_ssl: self.enable_ssl,
            ssl_chain_cert: self.ssl_chain_cert.clone(),
            ssl_key: self.ssl_key.clone(),
            ssl_ca_cert: self.ssl_ca_cert.clone(),
            ssl_verify_mode: self.ssl_verify_mode,
            ssl_min_version: self.ssl_min_version,
            ..passwords
        }
    }
}

/// The settings for which more than half of `members` have the same value.
fn majority(members: &[Settings]) -> Result<Settings> {
    let tables = members.iter().map(Table::try_from).collect::<Result<Vec<_>, _>>()?;
    let mut agreed = Table::new();
    for (key, value) in tables.iter().flatten() {
        let votes = tables.iter().filter(|table| table.get(key) == Some(value)).count();
        if 2 * votes > tables.len() {
            agreed.insert(key.clone(), value.clone());
        }
    }
    Ok(agreed.try_into()?)
}

/// One address of `listen`, as it was written: `[PREFIX]HOST[:PORT]`.
#[derive(PartialEq, Eq)]
struct ListenEntry<'a> {
    text: &'a str,
}

impl ListenEntry<'_> {
    /// The start that names its kind of TLS, which may be empty.
    fn prefix(&self) -> &'static str {
        let mut prefixes = Encryption::PREFIXES.iter().map(|(prefix, _)| *prefix);
        prefixes.find(|prefix| self.text.starts_with(prefix)).unwrap_or_default()
    }

    fn place(&self) -> &str {
        &self.text[self.prefix().len()..]
    }

    fn with_port(&self) -> Option<SocketAddr> {
        self.place().parse().ok()
    }

    fn ip(&self) -> Option<IpAddr> {
        let bare = self.place().trim_matches(['[', ']']).parse().ok();
        bare.or(self.with_port().map(|address| address.ip()))
    }

    fn is_host_of(&self, member: &Settings) -> bool {
        member.advertise.is_some_and(|address| self.ip() == Some(address.ip()))
    }

    /// This entry of `member`, for a node at `address`.
    fn moved(&self, member: &Settings, address: SocketAddr) -> String {
        let prefix = self.prefix();
        match self.with_port().filter(|old| Some(old.port()) != member.port) {
            Some(old) => format!("{prefix}{}", SocketAddr::new(address.ip(), old.port())),
            None => format!("{prefix}{}", address.ip()),
        }
    }
}
