//! Sizes as people write them: `64`, `64m`, `1GB`.

use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A number of bytes. A bare number counts units of `UNIT` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size<const UNIT: usize>(pub usize);

pub type Megabytes = Size<{ 1 << 20 }>;
pub type ByteSize = Size<1>;

impl<const UNIT: usize> FromStr for Size<UNIT> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit = match &text[digits.len()..] {
            "" => Some(UNIT),
            "b" => Some(1),
            "k" | "kb" => Some(1 << 10),
            "m" | "mb" => Some(1 << 20),
            "g" | "gb" => Some(1 << 30),
            _ => None,
        };
        let bytes = digits
            .trim()
            .parse::<usize>()
            .ok()
            .zip(unit)
            .and_then(|(count, unit)| count.checked_mul(unit));
        bytes.map(Self).ok_or_else(|| {
            "expected a whole number, with k, m or g if you like, such as 64m".into()
        })
    }
}

/// In the largest unit that divides it.
pub fn show_size(bytes: usize) -> String {
    let units = [(1 << 30, "GB"), (1 << 20, "MB"), (1 << 10, "KB")];
    let (unit, name) = units
        .into_iter()
        .find(|&(unit, _)| bytes >= unit && bytes.is_multiple_of(unit))
        .unwrap_or((1, "B"));
    format!("{}{name}", bytes / unit)
}

impl<const UNIT: usize> Serialize for Size<UNIT> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&show_size(self.0))
    }
}

impl<'de, const UNIT: usize> Deserialize<'de> for Size<UNIT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        text.parse().map_err(serde::de::Error::custom)
    }
}
