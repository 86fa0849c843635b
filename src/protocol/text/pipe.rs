//! ARCUS's pipes: the one-line replies of a run of commands, sent as one.

use std::io::Write;

use super::write_line;
use crate::protocol::Ending;

pub const MAX_PIPE_LEN: usize = 500;

#[derive(Clone, Default)]
pub enum Pipe {
    #[default]
    Closed,
    Open {
        count: usize,
        lines: Vec<u8>,
    },
    /// It has been answered with an error. The rest of its commands neither run nor get a reply.
    Broken,
}

impl Pipe {
    #[inline]
    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Closed)
    }

    /// Takes the reply that `out` ends with, from `start` on, and leaves what is to be sent now.
    pub fn take(&mut self, ending: Ending, start: usize, out: &mut Vec<u8>) {
        let (count, mut lines) = match std::mem::take(self) {
            Self::Broken => {
                *self = if ending == Ending::Reply { Self::Closed } else { Self::Broken };
                return out.truncate(start);
            }
            Self::Closed => (1, Vec::new()),
            Self::Open { count, lines } => (count + 1, lines),
        };
        let is_error = ["CLIENT_ERROR", "SERVER_ERROR", "ERROR"]
            .iter()
            .any(|word| out[start..].starts_with(word.as_bytes()));
        lines.extend(out.drain(start..));
        let end = match ending {
            _ if is_error => "PIPE_ERROR bad error",
            Ending::Reply => "END",
            _ if count == MAX_PIPE_LEN => "PIPE_ERROR command overflow",
            _ => return *self = Self::Open { count, lines },
        };
        *self = if ending == Ending::Reply { Self::Closed } else { Self::Broken };
        respond(count, &lines, end, out);
    }

    /// For a reply that cannot be part of a pipe.
    #[cold]
    pub fn close(&mut self, out: &mut Vec<u8>) {
        if let Self::Open { count, lines } = std::mem::take(self) {
            respond(count, &lines, "END", out);
        }
    }
}

fn respond(count: usize, lines: &[u8], end: &str, out: &mut Vec<u8>) {
    write!(out, "RESPONSE {count}\r\n").expect("a vector takes any write");
    out.extend_from_slice(lines);
    write_line(end, out);
}
