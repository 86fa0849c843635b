//! The settings that are one of a few words.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    /// Reply once the write is safe
    Sync,
    /// Reply at once, and make it safe in the background
    Async,
    /// Keep nothing
    Off,
}

impl Durability {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sync => "sync",
            Self::Async => "async",
            Self::Off => "off",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    /// Answer writes that do not fit with an error
    Refuse,
    /// Drop cold items, as a cache does
    Evict,
    /// Move cold values to disk, and lose nothing
    Spill,
}

impl WhenFull {
    pub fn name(self) -> &'static str {
        match self {
            Self::Refuse => "refuse",
            Self::Evict => "evict",
            Self::Spill => "spill",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    Memcached,
    Arcus,
}

impl Dialect {
    /// The release whose behaviour is followed. Clients pick features by it.
    pub fn version(self) -> &'static str {
        match self {
            Self::Memcached => "1.6.45",
            Self::Arcus => "1.15.0",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocols {
    Auto,
    Ascii,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    /// One object on each line
    Json,
}
