//! `scan key`, `scan prefix` and `stats prefixes`.

use wildcard::Wildcard;

use super::attributes::seconds;
use crate::index::Index;
use crate::protocol::text::request::{BAD_LINE, Parsed};
use crate::protocol::text::words::{Words, unsigned};
use crate::protocol::text::write_line;
use crate::protocol::{Control, Scan};
use crate::store::Shape;
use crate::store::walk::{Page, Row};

/// Stands for the keys that have no prefix.
pub const NO_PREFIX: &[u8] = b"<null>";
const MAX_CURSOR_LEN: usize = 31;
const MAX_COUNT: u64 = 2000;
const MAX_PATTERN_LEN: usize = 64;
const MAX_STARS: usize = 4;
/// In the order of a row's totals.
const KINDS: [(u8, Option<Shape>); 5] = [
    (b'K', None),
    (b'L', Some(Shape::List)),
    (b'S', Some(Shape::Set)),
    (b'M', Some(Shape::Map)),
    (b'B', Some(Shape::Tree)),
];

/// With `*`, `?`, and `\` to escape them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Vec<u8>);

impl Pattern {
    fn new(text: &[u8]) -> Option<Self> {
        let (mut bytes, mut stars) = (text.iter(), 0);
        while let Some(&byte) = bytes.next() {
            stars += usize::from(byte == b'*');
            _ = byte == b'\\' && bytes.next().is_some();
        }
        let is_sound =
            text.len() <= MAX_PATTERN_LEN && stars <= MAX_STARS && Wildcard::new(text).is_ok();
        is_sound.then(|| Self(text.to_vec()))
    }

    fn matches(&self, name: &[u8]) -> bool {
        Wildcard::new(&self.0).is_ok_and(|wildcard| wildcard.is_match(name))
    }
}

pub fn scan(subject: &[u8], words: &mut Words<'_>) -> Parsed<Control> {
    let control = match subject {
        b"key" => Control::ScanKeys,
        b"prefix" => Control::ScanPrefixes,
        _ => return Err(BAD_LINE.into()),
    };
    let cursor = words.word().filter(|word| word.len() <= MAX_CURSOR_LEN);
    let cursor = cursor.ok_or("CLIENT_ERROR bad cursor value")?;
    let mut scan = Scan { cursor: 0, count: 20, pattern: None, kind: None };
    while let Some(option) = words.word() {
        match (option, words.word().ok_or(BAD_LINE)?) {
            (b"count", count) => {
                let count = unsigned(count).filter(|count| (1..=MAX_COUNT).contains(count));
                scan.count = count.ok_or("CLIENT_ERROR bad count value")? as u32;
            }
            (b"match", text) => {
                scan.pattern = Some(Pattern::new(text).ok_or("CLIENT_ERROR bad pattern string")?)
            }
            (b"type", b"A") if subject == b"key" => scan.kind = None,
            (b"type", given) if subject == b"key" => {
                let kind = KINDS.iter().find(|(letter, _)| [*letter] == given);
                scan.kind = Some(kind.ok_or("CLIENT_ERROR bad item type")?.1);
            }
            _ => return Err(BAD_LINE.into()),
        }
    }
    scan.cursor =
        unsigned(cursor).filter(|&at| at < Index::PLACES).ok_or("CLIENT_ERROR invalid cursor.")?;
    Ok(control(scan))
}

fn shown(name: &[u8]) -> &[u8] {
    if name.is_empty() { NO_PREFIX } else { name }
}

fn write_page(
    heading: &str,
    scan: &Scan,
    page: &Page,
    describe: impl Fn(&Row) -> String,
) -> Vec<u8> {
    // A binary key could not be told from the reply around it.
    let is_wanted = |row: &&Row| {
        scan.kind.is_none_or(|kind| row.item.is_some_and(|item| item.shape == kind))
            && scan.pattern.as_ref().is_none_or(|pattern| pattern.matches(shown(&row.name)))
            && !row.name.iter().any(|byte| b" \n".contains(byte))
    };
    let (rows, mut out) = (page.rows.iter().filter(is_wanted).collect::<Vec<_>>(), Vec::new());
    write_line(&format!("{heading} {} {}", rows.len(), page.next % Index::PLACES), &mut out);
    for row in rows {
        out.extend_from_slice(shown(&row.name));
        write_line(&describe(row), &mut out);
    }
    write_line("END", &mut out);
    out
}

pub fn write_keys(scan: &Scan, page: &Page) -> Vec<u8> {
    write_page("KEYS", scan, page, |row| {
        let item = row.item.expect("a key's row has its item");
        let (letter, _) = KINDS[item.shape.map_or(0, |shape| shape as usize + 1)];
        format!(" {} {}", char::from(letter), seconds(item.lifetime))
    })
}

/// `since` stands for the time at which each prefix came to be, which is not kept.
pub fn write_prefixes(scan: &Scan, page: &Page, since: u64) -> Vec<u8> {
    write_page("PREFIXES", scan, page, |row| format!(" {} {} {since}", row.items(), row.bytes()))
}

pub fn write_prefix_stats(rows: &[Row], since: u64) -> Vec<u8> {
    let mut out = Vec::new();
    for row in rows {
        let by_kind = |unit: &str, field: fn((u64, u64)) -> u64| -> String {
            let letters = KINDS.iter().map(|(letter, _)| char::from(letter.to_ascii_lowercase()));
            letters
                .zip(row.totals)
                .map(|(letter, total)| format!(" {letter}{unit} {}", field(total)))
                .collect()
        };
        let (items, bytes) = (by_kind("itm", |total| total.0), by_kind("tsz", |total| total.1));
        out.extend([b"PREFIX ", shown(&row.name)].concat());
        write_line(
            &format!(" itm {}{items} tsz {}{bytes} time {since}", row.items(), row.bytes()),
            &mut out,
        );
    }
    write_line("END", &mut out);
    out
}
