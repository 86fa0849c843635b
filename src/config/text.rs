//! Text as people write it: files in whichever encoding their first bytes announce, and misspelt keys.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

const MAX_FILE_LEN: u64 = 16 << 20;

/// With `\n` at the end of each line.
pub fn read_text(path: &Path) -> Result<String> {
    let (mut bytes, name) = (Vec::new(), path.display());
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_LEN).read_to_end(&mut bytes));
    let len = read.with_context(|| format!("cannot read {name}"))?;
    ensure!((len as u64) < MAX_FILE_LEN, "{name} is too long to hold settings");
    let (text, is_whole) = decode(&bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let line = line_at(&text, text.len());
    is_whole.then_some(text).ok_or_else(|| {
        anyhow!("{name}, line {line}: this is neither UTF-8 nor UTF-16; save the file as UTF-8")
    })
}

/// The number of the line that has this byte.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

pub fn unknown_setting<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let nearest = known.into_iter().min_by_key(|name| strsim::damerau_levenshtein(unknown, name));
    format!("unknown setting `{unknown}`; the nearest is `{}`", nearest.unwrap_or_default())
}

/// As much as is sound, and whether that is all.
fn decode(bytes: &[u8]) -> (String, bool) {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
        let is_whole = 2 * text.encode_utf16().count() == bytes.len();
        (text, is_whole)
    };
    match bytes {
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => utf16(u16::from_be_bytes),
        _ => {
            let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (text.into(), text.len() == bytes.len())
        }
    }
}
