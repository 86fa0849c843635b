//! `-d` and `-u`: going into the background, and giving up root.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use nix::unistd::{self, Uid, User};

use crate::config::{Config, Durability};
use crate::sys::{Disk, SystemDisk};

/// Set in the copy of the process that stays.
const DETACHED: &str = "RAMLOG_DETACHED";

/// Starts this command again in a session of its own, and waits until that listens or has failed.
/// True in the copy.
pub fn detach() -> Result<bool> {
    if std::env::var_os(DETACHED).is_some() {
        // A process that has started itself again has its session already.
        if unistd::getsid(None)? != unistd::getpid() {
            unistd::setsid()?;
        }
        return Ok(true);
    }
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).env(DETACHED, "1");
    let mut copy = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    if copy.stdout.take().expect("it is piped").read_exact(&mut [0]).is_err() {
        // It has said why, on the standard error that it shares.
        bail!("the node did not start ({})", copy.wait()?);
    }
    Ok(false)
}

/// Lets the process that was started return, and lets go of its terminal.
pub fn report_ready() -> Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    unistd::dup2_stderr(&null)?;
    // Nobody may be waiting any more.
    let _ = std::io::stdout().write_all(b"\n");
    Ok(unistd::dup2_stdout(&null)?)
}

/// As in memcached, a user is ignored unless the process is root's.
pub fn user(config: &Config) -> Result<Option<User>> {
    let find = |name: &String| {
        User::from_name(name)?.with_context(|| format!("user (-u): there is no user `{name}`"))
    };
    config.user.as_ref().filter(|_| Uid::effective().is_root()).map(find).transpose()
}

pub fn become_user(config: &Config) -> Result<()> {
    let Some(user) = user(config)? else { return Ok(()) };
    if config.durability != Durability::Off {
        // The user may not be able to make them. If root cannot either, the user's attempt says so.
        for dir in [&config.data_path, &config.logs_path].into_iter().filter(|dir| !dir.exists()) {
            let _ = SystemDisk
                .create_dir(dir)
                .map(|()| unistd::chown(dir, Some(user.uid), Some(user.gid)));
        }
    }
    let switch = || {
        unistd::setgroups(&[])?;
        unistd::setgid(user.gid)?;
        unistd::setuid(user.uid)
    };
    switch().with_context(|| format!("cannot become the user `{}`", user.name))
}
