//! No byte of a refused request's data is ever parsed as a request, however the input is split.
//!
//! Each test sends a faulty request whose data is full of `checkpoint` lines, and then `version`.
//! The parser must never yield the first, and must either reach the second or end the connection.

use fastrand::Rng;

use super::{Answer, Batch, Codec, Control, Rules, Stop};
use crate::config::{Dialect, Protocols};
use crate::store::tests::seeded;

/// Every text command that carries data. `#` stands for its length, and `@` for a name that an
/// application chooses.
const LINES: &[&str] = &[
    "set @ 0 0 #",
    "add @ 1 2 # noreply",
    "replace @ 0 0 #",
    "append @ 0 0 #",
    "prepend @ 0 0 #",
    "cas @ 0 0 # 7",
    "cas @ 0 0 # 7 noreply",
    "ms @ #",
    "ms @ # T5 F1 MS q",
    "mget # 1",
    "mgets # 1",
    "lop insert @ 0 #",
    "lop insert @ -1 # create 0 0 3 head_trim pipe",
    "sop insert @ #",
    "sop insert @ # create 0 0 0 noreply",
    "sop delete @ # drop pipe",
    "sop exist @ # pipe",
    "mop insert @ @ #",
    "mop upsert @ @ # create 0 0 0 unreadable",
    "mop update @ @ # pipe",
    "mop get @ # 1 delete",
    "mop delete @ # 1 drop noreply",
    "bop insert @ 1 #",
    "bop insert @ 0x01 0x02 # create 0 0 2 largest_trim getrim",
    "bop upsert @ 1 0x02 # pipe",
    "bop update @ 1 #",
    "bop update @ 1 0x02 # noreply",
    "bop update @ 1 0 | 0x10 #",
    "bop mget # 1 0..9 5",
    "bop smget # 1 0..9 0 EQ 0x01 5 unique",
    "sasl auth PLAIN #",
    "sasl auth #",
];

#[derive(Clone, Copy, Debug)]
struct Setup {
    rules: Rules,
    locked: bool,
}

#[derive(Debug, PartialEq, Eq)]
enum End {
    /// The request behind the faulty one was parsed.
    InStep,
    Closed,
    /// The parser wants more bytes.
    Waiting,
}

const OPEN: Setup = Setup {
    rules: Rules {
        evicts: true,
        dialect: Dialect::Memcached,
        protocols: Protocols::Auto,
        max_value_len: 60,
        max_element_len: 50,
        max_elements: [20; 4],
    },
    locked: false,
};

fn any_setup(random: &mut Rng) -> Setup {
    let dialect = if random.bool() { Dialect::Memcached } else { Dialect::Arcus };
    Setup { rules: Rules { dialect, ..OPEN.rules }, locked: random.u8(..5) == 0 }
}

/// The controls that `input` yields when it arrives in pieces of `piece_len`, until one closes.
fn controls(setup: Setup, input: &[u8], piece_len: usize) -> Vec<Control> {
    let mut codec = if setup.locked { Codec::locked() } else { Codec::default() };
    let mut batch = Batch::default();
    let mut buffer = Vec::new();
    let mut controls = Vec::new();
    for piece in input.chunks(piece_len) {
        buffer.extend_from_slice(piece);
        let mut at = 0;
        loop {
            match codec.parse(&setup.rules, &mut buffer, &mut at, &mut batch) {
                Stop::Incomplete(_) => break,
                Stop::BatchFull => {}
                Stop::Control(control) => {
                    let closes = matches!(control, Control::Quit | Control::Close(_));
                    controls.push(control);
                    if closes {
                        return controls;
                    }
                    codec.answer(Answer::Unknown, setup.rules.dialect, &mut Vec::new());
                }
            }
        }
        buffer.drain(..at);
    }
    controls
}

/// Sends one request and then `version`, whole and in pieces, and checks that nothing in between
/// was taken for a request.
fn check(setup: Setup, request: &[u8], random: &mut Rng) -> End {
    let is_binary = request[0] == 0x80 && setup.rules.protocols == Protocols::Auto;
    let version = if is_binary { packet(0x0b, 0, 0, &[]) } else { b"version\r\n".to_vec() };
    let input = [request, &version].concat();
    let found = controls(setup, &input, input.len());
    let context = || format!("{found:?} from {} with {setup:?}", input.escape_ascii());
    for piece_len in [1, random.usize(2..input.len())] {
        assert!(controls(setup, &input, piece_len) == found, "by {piece_len}: {}", context());
    }
    assert!(found.len() <= 2 && !found.contains(&Control::Checkpoint), "{}", context());
    match found[..] {
        [.., Control::Version] | [_, Control::Unauthenticated] => End::InStep,
        [.., Control::Quit | Control::Close(_)] => End::Closed,
        [] | [_] => End::Waiting,
        _ => panic!("{}", context()),
    }
}

/// Data with requests at every offset that a wrong length might lead to.
fn hostile_data(random: &mut Rng) -> String {
    "x".repeat(random.usize(..12)) + &"\r\ncheckpoint".repeat(random.usize(1..8))
}

fn request(words: &[&str], data: &str) -> Vec<u8> {
    let line = words.join(" ").replace('#', &data.len().to_string()).replace('@', "k");
    format!("{line}\r\n{data}\r\n").into_bytes()
}

/// The place of a word that is neither the command's name nor the length.
fn any_argument(words: &[&str], random: &mut Rng) -> Option<usize> {
    let first = if words[0].ends_with("op") || words[0] == "sasl" { 2 } else { 1 };
    let places: Vec<_> = (first..words.len()).filter(|&place| words[place] != "#").collect();
    random.choice(places)
}

#[test]
fn the_data_behind_a_line_with_one_bad_word_is_skipped_or_ends_the_connection() {
    let mut random = seeded();
    let long = "k".repeat(251);
    let bad = ["", "x", "-", "0x", "0xzz", "1..", "a b", "99999999999999999999", "\0", &long];
    for _ in 0..20_000 {
        let mut words: Vec<_> = random.choice(LINES).unwrap().split(' ').collect();
        if let Some(place) = any_argument(&words, &mut random) {
            words[place] = random.choice(bad).unwrap();
        }
        let request = request(&words, &hostile_data(&mut random));
        check(any_setup(&mut random), &request, &mut random);
    }
}

#[test]
fn a_name_that_shifts_the_words_never_lets_the_rest_of_a_refused_value_run() {
    let mut random = seeded();
    for line in LINES {
        for name in ["", "a b", "a 1", "a b c", "a b 2 3"] {
            let line = line.replacen('@', name, 1);
            // The padding keeps a shifted line from being sound by chance, and so from running.
            let data = "x".repeat(9) + &hostile_data(&mut random);
            let end = check(any_setup(&mut random), &request(&[&line], &data), &mut random);
            assert_ne!(end, End::Waiting, "{line}");
        }
    }
}

#[test]
fn a_name_or_a_value_that_is_too_long_leaves_the_connection_in_step() {
    let mut random = seeded();
    let long = "k".repeat(251);
    for line in LINES {
        let long_name = request(&[&line.replace('@', &long)], "checkpoint");
        let long_value = request(&[line], &"\r\ncheckpoint".repeat(30));
        for request in [long_name, long_value] {
            assert_eq!(check(OPEN, &request, &mut random), End::InStep, "{line}");
        }
    }
}

#[test]
fn data_that_comes_before_a_login_is_skipped() {
    let mut random = seeded();
    for line in LINES {
        let request = request(&[line], &hostile_data(&mut random));
        let end = check(Setup { locked: true, ..OPEN }, &request, &mut random);
        assert_eq!(end, End::InStep, "{line}");
    }
}

#[test]
fn a_length_that_cannot_be_read_ends_the_connection() {
    let mut random = seeded();
    for line in LINES {
        for len in ["+10", "-10", "10.0", "1e1", "4294967306", "99999999999999999999"] {
            let request = request(&[&line.replace('#', len)], "checkpoint");
            let end = check(any_setup(&mut random), &request, &mut random);
            assert_eq!(end, End::Closed, "{line} with {len}");
        }
    }
}

#[test]
fn data_that_is_longer_than_announced_ends_the_connection() {
    let mut random = seeded();
    let classic = ["set", "add", "replace", "append", "prepend", "cas"];
    for line in LINES {
        let line = line.replace('#', "3");
        // A classic command goes on behind its announced bytes, unless its line was refused.
        let is_classic = classic.iter().any(|name| line.starts_with(name));
        let line = if is_classic { line.replace('@', &"k".repeat(251)) } else { line };
        let request = request(&[&line], "12345checkpoint");
        assert_eq!(check(OPEN, &request, &mut random), End::Closed, "{line}");
    }
}

#[test]
fn a_refused_line_that_announces_no_data_leaves_the_connection_in_step() {
    let mut random = seeded();
    let lines = "set|set k 0 0|set k 0 0 -1|set k 0 0 4294967295|add k 0 0 2147483647|\
                 ms k|mget|mget 0 0|lop insert l|lop get l x|mop get m 0 1|\
                 bop update t x 0x01 -1|bop incr t 1 x|bop bogus t 5|sasl mech|bogus 5";
    for line in lines.split('|') {
        let request = format!("{line}\r\n");
        assert_eq!(check(OPEN, request.as_bytes(), &mut random), End::InStep, "{line}");
    }
}

fn packet(opcode: u8, extras_len: u8, key_len: u16, value: &[u8]) -> Vec<u8> {
    let head_len = usize::from(extras_len) + usize::from(key_len);
    let mut packet = vec![0x80, opcode];
    packet.extend(key_len.to_be_bytes());
    packet.extend([extras_len, 0, 0, 0]);
    packet.extend(((head_len + value.len()) as u32).to_be_bytes());
    packet.resize(24 + head_len, 0);
    packet.extend(value);
    packet
}

#[test]
fn the_body_of_a_refused_packet_is_skipped_or_ends_the_connection() {
    let mut random = seeded();
    let flush = packet(0x08, 0, 0, &[]);
    for _ in 0..3000 {
        let extras_len = random.choice([0, 4, 8, 20]).unwrap();
        let key_len = random.choice([0, 1, 251]).unwrap();
        let value = flush.repeat(random.usize(1..5));
        let request = packet(random.u8(..0x30), extras_len, key_len, &value);
        assert_ne!(check(any_setup(&mut random), &request, &mut random), End::Waiting);
    }
}

#[test]
fn a_packet_sent_to_a_port_for_text_alone_ends_the_connection() {
    let mut random = seeded();
    let request = packet(0x01, 8, 1, b"\r\ncheckpoint\r\n");
    for locked in [false, true] {
        let setup = Setup { rules: Rules { protocols: Protocols::Ascii, ..OPEN.rules }, locked };
        assert_eq!(check(setup, &request, &mut random), End::Closed);
    }
}
