//! The text protocol before a login, which is a `set` of any key to `user password`.

use super::unread::Unread;
use super::words::Words;
use crate::config::Login;
use crate::protocol::{Control, Ending, Stop};

const MAX_LINE: usize = 8 << 10;

/// Parses logins, and refuses every other request. It never yields a command.
#[derive(Default)]
pub struct Gate {
    unread: Unread,
    last_ending: Ending,
}

impl Gate {
    /// The ending of the request at which parsing stopped.
    pub fn last_ending(&self) -> Ending {
        self.last_ending
    }

    /// Parses the first request in `input[*at..]`, and moves `at` past it.
    pub fn parse(&mut self, input: &[u8], at: &mut usize) -> Stop {
        self.last_ending = Ending::Reply;
        if let Err(stop) = self.unread.skip(input, at) {
            return stop;
        }
        let request = &input[*at..];
        let Some(len) = memchr::memchr(b'\n', &request[..request.len().min(MAX_LINE)]) else {
            if request.len() >= MAX_LINE {
                return Stop::Control(Control::Close("CLIENT_ERROR unauthenticated"));
            }
            return Stop::Incomplete(request.len() + 1);
        };
        let mut words = Words::new(request, 0, len - usize::from(request[..len].ends_with(b"\r")));
        let ending = if words.take_last(b"noreply") { Ending::NoReply } else { Ending::Reply };
        let [name, _key, _flags, _expiry] = [(); 4].map(|()| words.word());
        let announced = Unread::behind_line(request);
        let (Some(b"set"), Some(body_len)) = (name, words.number::<usize>()) else {
            *at += len + 1;
            self.unread = announced;
            let quits = name == Some(b"quit");
            return Stop::Control(if quits { Control::Quit } else { Control::Unauthenticated });
        };
        if body_len > Login::MAX_LEN + 1 {
            return Stop::Control(Control::Close("CLIENT_ERROR auth token too long"));
        }
        let end = len + 1 + body_len + 2;
        let Some(body) = request.get(len + 1..end) else { return Stop::Incomplete(end) };
        *at += end;
        self.last_ending = ending;

        let token = body.strip_suffix(b"\r\n");
        // This ends the connection only if the login fails, since one that succeeds ends the gate.
        if token.is_none() || announced != Unread::Data(body_len) {
            self.unread = Unread::Unknown;
        }
        Stop::Control(Control::Login(token.and_then(login)))
    }
}

fn login(token: &[u8]) -> Option<Login> {
    let (user, password) = str::from_utf8(token).ok()?.split_once(' ')?;
    Some(Login { user: user.into(), password: password.into() })
}
