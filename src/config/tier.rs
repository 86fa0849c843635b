//! The settings of the SSD tier.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::size::{Megabytes, show_size};
use super::{Settings, millis_within, within};

/// A cache directory, and the most that it may hold.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SsdCache {
    pub path: PathBuf,
    pub size: usize,
}

impl FromStr for SsdCache {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.rsplit_once(':').filter(|(path, _)| !path.trim().is_empty());
        let (path, size) = parts.ok_or("expected PATH:SIZE, such as /mnt/ssd/ramlog:100g")?;
        Ok(Self { path: path.trim().into(), size: size.parse::<Megabytes>()?.0 })
    }
}

impl TryFrom<String> for SsdCache {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<SsdCache> for String {
    fn from(cache: SsdCache) -> Self {
        format!("{}:{}", cache.path.display(), show_size(cache.size))
    }
}

#[derive(Clone, Debug)]
pub struct TierConfig {
    pub archive_path: PathBuf,
    /// Where a lone node may still have spilled segments. It reads and removes them, and adds none.
    pub former_archive_path: Option<PathBuf>,
    pub caches: Vec<SsdCache>,
    pub adopts_files: bool,
    pub write_retries: u32,
    pub retry_pause: Duration,
}

impl TierConfig {
    /// The nodes of a cluster may be given the same directories, so each uses one inside, by its name.
    pub fn new(
        settings: &Settings,
        data_dir: &Path,
        former_data_dir: Option<&Path>,
        node_name: Option<&str>,
    ) -> Result<Self> {
        let own = |path: &Path| {
            node_name.map_or(path.into(), |name| path.join(name.replace(['/', '.'], "_")))
        };
        let archive_path =
            settings.archive_path.as_deref().map_or_else(|| data_dir.join("archive"), own);
        let former_data_dir = former_data_dir.filter(|_| settings.archive_path.is_none());
        let mut caches = Vec::<SsdCache>::new();
        for SsdCache { path, size } in settings.ssd_cache.iter().flatten() {
            let shown = path.display();
            ensure!(
                *size >= 1 << 20,
                "ssd_cache {shown} has a size of {}; expected 1MB or more",
                show_size(*size)
            );
            ensure!(
                caches.iter().all(|cache| cache.path != own(path)),
                "ssd_cache {shown} is given twice"
            );
            caches.push(SsdCache { path: own(path), size: *size });
        }
        Ok(Self {
            archive_path,
            former_archive_path: former_data_dir.map(|dir| dir.join("archive")),
            caches,
            adopts_files: settings.ssd_adopt_files == Some(true),
            write_retries: within(
                "ssd_write_retries",
                settings.ssd_write_retries.unwrap_or(5),
                0..=100,
            )?,
            retry_pause: millis_within("ssd_retry_ms", settings.ssd_retry_ms.unwrap_or(1000), 1)?,
        })
    }
}
