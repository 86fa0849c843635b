//! Sends log lines to the local syslog daemon.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use super::stderr::LossyStderr;

const DAEMON_FACILITY: u8 = 3 << 3;

#[derive(Clone)]
pub struct Syslog {
    socket: PathBuf,
    severity: u8,
}

impl Syslog {
    pub fn new(socket: &Path) -> Self {
        Self { socket: socket.into(), severity: 6 }
    }
}

impl MakeWriter<'_> for Syslog {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        self.clone()
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        let severity = match *event.level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        Self { severity, ..self.clone() }
    }
}

impl Write for Syslog {
    /// Never waits. A line that the daemon does not take goes to standard error.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let prefix =
            format!("<{}>ramlog[{}]: ", DAEMON_FACILITY | self.severity, std::process::id());
        let send = |socket: UnixDatagram| {
            socket.set_nonblocking(true)?;
            socket.send_to(&[prefix.as_bytes(), line.trim_ascii()].concat(), &self.socket).map(drop)
        };
        UnixDatagram::unbound().and_then(send).or_else(|_| LossyStderr.write_all(line))?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
