use super::{Batch, Codec, Control, MAX_BATCH, Rules, Stop};
use crate::config::{Dialect, Protocols};
use crate::fuzz::{self, converse};
use crate::store::tests::seeded;
use crate::store::{Failure, Outcome};

fn say(request: &str) -> String {
    String::from_utf8(converse(Dialect::Memcached, [request.as_bytes()])).unwrap()
}

/// Sound requests, some with a word swapped for an odd one, must give the same in any split.
fn check_splits(requests: &[&str]) {
    let (mut random, long, many) = (seeded(), "k".repeat(251), " k".repeat(2 * MAX_BATCH));
    let odd =
        ["", "0", "-1", "101", "99999999999999999999", "0x", "0x01", "..", "\r", "\0\u{ff}", "\n"];
    let odd = [&odd[..], &["noreply", "pipe", &long, &many]].concat();
    for _ in 0..300 {
        let mut input = vec![random.u8(..)];
        for _ in 0..30 {
            let mut words: Vec<_> = random.choice(requests).unwrap().split(' ').collect();
            if let Some(word) = words.get_mut(random.usize(..20)) {
                *word = random.choice(&odd).unwrap();
            }
            input.extend(words.join(" ").bytes().chain(*b"\r\n"));
        }
        fuzz::protocol(&input);
    }
}

#[test]
fn classic_commands_give_the_same_in_any_split() {
    check_splits(&[
        "get k j",
        "gats 5 k",
        "set k 0 0 2 \r\n12",
        "cas k 1 0 1 2 \r\n3",
        "append k 0 0 1 noreply \r\n4",
        "delete k 0",
        "incr k 1 0 0 5",
        "touch k 9",
        "flush_all 5",
        "stats items",
        "config maxconns 9",
    ]);
}

#[test]
fn meta_commands_give_the_same_in_any_split() {
    check_splits(&[
        "mg k v c t s f h l k O1",
        "mg aw== b k N30 R40 T50 q",
        "ms k 2 T5 F1 I C1 c \r\n12",
        "ms aw== 1 b MA N9 E7 s \r\n3",
        "md k I T3 x",
        "ma k N0 J4 D2 MD v t",
        "me k",
        "mn",
    ]);
}

#[test]
fn arcus_commands_give_the_same_in_any_split() {
    check_splits(&[
        "lop insert l -1 1 create 0 0 3 head_trim pipe \r\na",
        "lop get l 0..-1 drop",
        "sop insert s 1 create 0 0 0 \r\na",
        "sop exist s 1 pipe \r\na",
        "sop get s 1",
        "mop upsert m f 1 create 0 0 0 \r\na",
        "mop get m 3 2 delete \r\nf,g",
        "bop insert b 1 0x01 1 create 0 0 2 largest_trim getrim \r\n5",
        "bop incr b 2 1 7 0x02 pipe",
        "bop upsert b 0 1 \r\nx",
        "bop update b 1 0 | 0x10 -1",
        "bop get b 9..0 0 & 0x01 NE 0x00,0x02 1 2",
        "bop pwg b 1 desc 2",
        "bop gbp b asc 0..5",
        "bop mget 3 2 0..9 5 \r\nb l",
        "bop smget 3 2 0..9 1 5 unique \r\nb c",
        "mget 3 2 \r\nb c",
        "getattr b minbkey count",
        "setattr b maxbkeyrange=1 maxcount=9",
        "scan key 0 count 5 match a*\\? type B",
        "flush_prefix a 3",
    ]);
}

#[test]
fn binary_packets_give_the_same_in_any_split() {
    let mut random = seeded();
    for _ in 0..1000 {
        let mut input = vec![random.u8(..)];
        for _ in 0..20 {
            let sound = [
                (0, 0, 0),
                (0x0d, 0, 0),
                (1, 8, 2),
                (0x12, 8, 101),
                (0x14, 0, 0),
                (5, 20, 0),
                (0x1d, 4, 0),
            ];
            let (mut opcode, extras, value) = random.choice(sound).unwrap();
            if random.u8(..10) == 0 {
                opcode = random.u8(..0x30);
            }
            input.extend([0x80, opcode, 0, 1, extras, 0, 0, 0, 0, 0, 0, extras + 1 + value]);
            input.extend((0..12 + extras).map(|at| random.u8(..2) * u8::from(at % 4 == 3)));
            input.extend((0..=value).map(|_| random.u8(b'1'..b'3')));
        }
        let at = random.usize(..10 * input.len());
        input.iter_mut().skip(at).take(1).for_each(|byte| *byte = random.u8(..));
        fuzz::protocol(&input);
    }
}

#[test]
fn the_largest_numbers_are_taken_and_larger_ones_refused() {
    assert!(say("set k 4294967295 0 0\r\n\r\nget k\r\n").contains("VALUE k 4294967295 0"));
    assert!(say("set k 4294967296 0 0\r\n\r\n").contains("bad command line"));
    assert!(
        say("set k 0 0 1\r\n0\r\nincr k 18446744073709551615\r\n")
            .ends_with("\n18446744073709551615\r\n")
    );
    assert!(say("incr k 18446744073709551616\r\n").contains("invalid numeric delta"));
    assert!(say("set k 0 9999999999 0\r\n\r\nmg k t\r\n").ends_with("HD t2494967294\r\n"));
}

/// What is sent if the commands of `input` have these outcomes, and where parsing stops next.
fn reply_with(input: &str, outcomes: &[Outcome]) -> (String, Stop) {
    let rules = Rules {
        evicts: true,
        dialect: Dialect::Memcached,
        protocols: Protocols::Auto,
        max_value_len: 9,
        max_element_len: 9,
        max_elements: [9; 4],
    };
    let (mut codec, mut batch, mut input) =
        (Codec::default(), Batch::default(), input.as_bytes().to_vec());
    let (mut at, mut out) = (0, Vec::new());
    codec.parse(&rules, &mut input, &mut at, &mut batch);
    for ((command, form), outcome) in
        batch.commands.iter().zip(&batch.forms).zip(outcomes.iter().cycle())
    {
        codec.reply((command, *form), &input, (*outcome, b"v"), &mut out);
    }
    let stop = codec.parse(&rules, &mut input, &mut at, &mut batch);
    assert!(batch.commands.is_empty());
    (String::from_utf8(out).unwrap(), stop)
}

const FAILED: Outcome = Outcome::Failed(Failure::Stalled);

#[test]
fn a_failed_key_ends_its_retrieval_with_the_error_in_place_of_end() {
    let hit = Outcome::Value { flags: 0, token: 1 };
    let error = format!("SERVER_ERROR {}\r\n", Failure::Stalled);
    let (reply, _) = reply_with("get k k k\r\nget k\r\n", &[hit, FAILED, hit, Outcome::NotFound]);
    assert_eq!(reply, format!("VALUE k 0 1\r\nv\r\n{error}END\r\n"));

    let long = format!("get{}\r\nversion\r\n", " key".repeat(2 * MAX_BATCH));
    assert_eq!(reply_with(&long, &[FAILED]), (error.clone(), Stop::Control(Control::Version)));
    for verb in ["mget", "smget"] {
        let request =
            format!("bop {verb} 199 100 0..9 5\r\n{}\r\nversion\r\n", ["k"; 100].join(" "));
        assert_eq!(
            reply_with(&request, &[FAILED]),
            (error.clone(), Stop::Control(Control::Version))
        );
    }
}

#[test]
fn a_request_that_cannot_be_part_of_a_pipe_ends_it() {
    for between in ["verbosity 1 noreply", "set k 0 0 0 noreply\r\n"] {
        let request = "bop insert t 1 1 create 0 0 0 pipe\r\nx\r\n_\r\nbop incr t 1 1 noreply\r\nbop delete t 1\r\n";
        assert_eq!(
            say(&request.replace('_', between)),
            "RESPONSE 1\r\nCREATED_STORED\r\nEND\r\nDELETED\r\n"
        );
    }
}

#[test]
fn a_pipe_whose_commands_all_fail_gets_one_reply() {
    let (reply, _) =
        reply_with("lop delete k 0 pipe\r\nlop delete k 0 pipe\r\nlop delete k 0\r\n", &[FAILED]);
    assert_eq!(
        reply,
        format!("RESPONSE 1\r\nSERVER_ERROR {}\r\nPIPE_ERROR bad error\r\n", Failure::Stalled)
    );
}
