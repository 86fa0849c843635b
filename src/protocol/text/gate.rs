//! The text protocol before a login, which is a `set` of any key to `user password`.

use super::words::Words;
use crate::config::Login;
use crate::protocol::{Control, Ending, Stop};

const MAX_LINE: usize = 8 << 10;

/// The first request in `input`, its length, and its ending. It is never a command.
pub fn parse(input: &[u8]) -> (Stop, usize, Ending) {
    let close = |error| (Stop::Control(Control::Close(error)), 0, Ending::Reply);
    let Some(len) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE)]) else {
        if input.len() >= MAX_LINE {
            return close("CLIENT_ERROR unauthenticated");
        }
        return (Stop::Incomplete(input.len() + 1), 0, Ending::Reply);
    };
    let mut words = Words::new(input, 0, len - usize::from(input[..len].ends_with(b"\r")));
    let ending = if words.take_last(b"noreply") { Ending::NoReply } else { Ending::Reply };
    let [name, _key, _flags, _expiry] = [(); 4].map(|()| words.word());
    let body_len = match (name, words.number::<usize>()) {
        (Some(b"set"), Some(body_len)) => body_len,
        (Some(b"quit"), _) => return (Stop::Control(Control::Quit), len + 1, Ending::Reply),
        _ => return (Stop::Control(Control::Unauthenticated), len + 1, Ending::Reply),
    };
    if body_len > Login::MAX_LEN + 1 {
        return close("CLIENT_ERROR auth token too long");
    }
    let end = len + 1 + body_len + 2;
    let Some(body) = input.get(len + 1..end) else { return (Stop::Incomplete(end), 0, ending) };
    let login = || {
        let (user, password) = str::from_utf8(body).ok()?.strip_suffix("\r\n")?.split_once(' ')?;
        Some(Login { user: user.into(), password: password.into() })
    };
    (Stop::Control(Control::Login(login())), end, ending)
}
