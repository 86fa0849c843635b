use super::{Parser, Replier, Stop};
use crate::protocol::{Batch, Control, Form, MAX_BATCH};
use crate::store::tests::seeded;
use crate::store::{Failure, Outcome};

/// Everything that the parser makes of `pieces`, fed as a connection would.
fn parse<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<String> {
    let (mut parser, mut input, mut seen) = (Parser::new(20), Vec::new(), Vec::new());
    for piece in pieces {
        input.extend_from_slice(piece);
        let mut at = 0;
        loop {
            let mut batch = Batch::default();
            let stop = parser.parse(&input, &mut at, &mut batch);
            for (command, form) in batch.commands.iter().zip(&batch.forms) {
                let [key, value] = [command.key, command.value]
                    .map(|span| span.of(&input).escape_ascii().to_string());
                seen.push(format!("{:?} {key} {value} {form:?}", command.op));
            }
            match stop {
                Stop::Incomplete(_) => break,
                Stop::BatchFull => {}
                Stop::Control(control) => {
                    seen.push(format!("{control:?}"));
                    if matches!(control, Control::Close { .. }) {
                        return seen;
                    }
                }
            }
        }
        input.drain(..at);
    }
    seen
}

#[test]
fn any_split_of_any_input_gives_the_same_requests() {
    let mut random = seeded();
    let long_key = "k".repeat(251);
    let many_keys = " key".repeat(3 * MAX_BATCH);
    let words = [
        "get",
        "gets",
        "gat",
        "set",
        "add",
        "cas",
        "append",
        "delete",
        "incr",
        "touch",
        "flush_all",
        "stats",
        "verbosity",
        "noreply",
        "0",
        "1",
        "2",
        "-1",
        "21",
        "99999999999999999999",
        "key",
        "",
        "\r",
        "\0\u{ff}",
        &long_key,
        &many_keys,
        "set k 0 0 2\r\nhi",
    ];
    for _ in 0..2000 {
        let mut input = Vec::new();
        for _ in 0..random.usize(..40) {
            input.extend(random.choice(words).unwrap().bytes());
            input.extend(random.choice([" ", " ", " ", " ", "\r\n", "\n"]).unwrap().bytes());
        }
        let whole = parse([&input[..]]);
        assert_eq!(parse(input.chunks(random.usize(1..50))), whole, "{}", input.escape_ascii());
    }
}

#[test]
fn the_largest_numbers_are_taken_and_larger_ones_refused() {
    let first = |line: &str| parse([line.as_bytes()]).remove(0);
    assert!(first("set k 4294967295 0 0\r\n\r\n").contains("flags: 4294967295"));
    assert!(first("set k 4294967296 0 0\r\n\r\n").contains("bad command line"));
    assert!(
        first("incr k 18446744073709551615\r\n").starts_with("Increment(18446744073709551615)")
    );
    assert!(first("incr k 18446744073709551616\r\n").contains("invalid numeric delta"));
    assert!(first("touch k 9999999999\r\n").starts_with("Touch(At(4294967295))"));
}

#[test]
fn a_failed_key_ends_its_retrieval_with_the_error_in_place_of_end() {
    let (mut replier, mut out) = (Replier::default(), Vec::new());
    let hit = Outcome::Value { flags: 0, token: 1 };
    for (outcome, last) in [
        (hit, false),
        (Outcome::Failed(Failure::Stalled), false),
        (hit, true),
        (Outcome::NotFound, true),
    ] {
        replier.write(Form::Value { with_token: false, last }, b"k", outcome, b"v", &mut out);
    }
    assert_eq!(
        String::from_utf8(out).unwrap(),
        format!("VALUE k 0 1\r\nv\r\nSERVER_ERROR {}\r\nEND\r\n", Failure::Stalled)
    );
}

#[test]
fn the_rest_of_a_failed_retrieval_can_be_dropped() {
    let input = format!("get{}\r\nversion\r\n", " key".repeat(2 * MAX_BATCH));
    let (mut parser, mut at, mut batch) = (Parser::new(20), 0, Batch::default());
    assert_eq!(parser.parse(input.as_bytes(), &mut at, &mut batch), Stop::BatchFull);
    parser.abandon_keys();
    batch.clear();
    assert_eq!(
        parser.parse(input.as_bytes(), &mut at, &mut batch),
        Stop::Control(Control::Version)
    );
    assert!(batch.commands.is_empty());
}
