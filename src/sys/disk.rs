//! Files, with the difference between written and synced left visible.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::Poll;

pub trait Disk: Send + Sync {
    /// Makes an empty file that only its owner can read, in place of any that is there.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;
    fn open(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;
    fn open_to_write(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes a directory and its missing parents, durably.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>>;
    /// Makes the creations, renames and removals in `dir` durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// How many bytes new files in `dir` could take. Fails if none can be made there.
    fn writable_bytes(&self, dir: &Path) -> io::Result<u64>;
}

/// The file behind a handle, whatever has become of its name.
pub struct Inode {
    /// The numbers of the device and of the inode. No two open files have the same.
    pub id: (u64, u64),
    /// How many names it has.
    pub links: u64,
}

pub trait DiskFile: Send + Sync {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn len(&self) -> io::Result<u64>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// Fills all of `buffer`.
    fn read_exact(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// After an error the unsynced bytes are gone for good: a later success says nothing of them.
    fn sync(&self) -> io::Result<()>;

    /// Fills all of `buffer`, or begins the read and is pending. False if only `read_exact` will do.
    fn poll_read(&self, _offset: u64, _buffer: &mut [u8]) -> Poll<bool> {
        Poll::Ready(false)
    }

    /// Only the system's own files have one.
    fn inode(&self) -> io::Result<Inode> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// A hint, against reading ahead.
    fn expect_random_reads(&self) {}

    /// Reads up to `limit` bytes, fewer only where the file ends, into a buffer that grows to fit.
    fn read<'a>(&self, offset: u64, limit: usize, buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
        let len = self.len()?.saturating_sub(offset).min(limit as u64) as usize;
        buffer.resize(buffer.len().max(len), 0);
        self.read_exact(offset, &mut buffer[..len])?;
        Ok(&buffer[..len])
    }
}

/// Puts `contents` at `path` durably; a crash leaves the old file or the new one, whole.
pub fn replace_file(disk: &dyn Disk, path: &Path, contents: &[u8]) -> io::Result<()> {
    install_file(disk, &path.with_added_extension("new"), path, contents)?;
    disk.sync_dir(parent(path))
}

/// The same by way of `draft`, but the name is not durable until the directory is synced.
pub fn install_file(disk: &dyn Disk, draft: &Path, path: &Path, contents: &[u8]) -> io::Result<()> {
    let write = || {
        let file = disk.create(draft)?;
        file.write_at(0, contents).and_then(|()| file.sync()).map_err(at_path(draft))?;
        disk.rename(draft, path)
    };
    write().inspect_err(|_| _ = disk.remove(draft))
}

/// For `map_err`: names the file in an error.
pub fn at_path(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub struct SystemDisk;

impl Disk for SystemDisk {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        Ok(Arc::new(options.open(path).map_err(at_path(path))?))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(File::open(path).map_err(at_path(path))?))
    }

    fn open_to_write(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(OpenOptions::new().read(true).write(true).open(path).map_err(at_path(path))?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to).map_err(at_path(to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path).map_err(at_path(path))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        if parent(path) != path {
            self.create_dir(parent(path))?;
        }
        // Recursive, so that losing a race with another process is no error.
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at_path(path))?;
        self.sync_dir(parent(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        fs::read_dir(dir).map_err(at_path(dir))?.map(|entry| Ok(entry?.path())).collect()
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        File::open(dir).and_then(|dir| dir.sync_all()).map_err(at_path(dir))
    }

    fn writable_bytes(&self, dir: &Path) -> io::Result<u64> {
        let usable = rustix::fs::access(dir, rustix::fs::Access::WRITE_OK);
        let space = usable.and_then(|()| rustix::fs::statvfs(dir));
        let space = space.map_err(|error| at_path(dir)(error.into()))?;
        // Some file systems count neither blocks nor inodes, and give 0 for their totals.
        Ok(if space.f_files > 0 && space.f_favail == 0 {
            0
        } else if space.f_blocks == 0 {
            u64::MAX
        } else {
            space.f_bavail.saturating_mul(space.f_frsize)
        })
    }
}

impl DiskFile for File {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_exact(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn poll_read(&self, offset: u64, buffer: &mut [u8]) -> Poll<bool> {
        let (len, buffers) = (buffer.len(), &mut [io::IoSliceMut::new(buffer)]);
        match rustix::io::preadv2(self, buffers, offset, rustix::io::ReadWriteFlags::NOWAIT) {
            Ok(read) if read == len => Poll::Ready(true),
            Ok(1..) | Err(rustix::io::Errno::AGAIN) => Poll::Pending,
            _ => Poll::Ready(false),
        }
    }

    fn inode(&self) -> io::Result<Inode> {
        let metadata = self.metadata()?;
        Ok(Inode { id: (metadata.dev(), metadata.ino()), links: metadata.nlink() })
    }

    fn expect_random_reads(&self) {
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::Random);
    }
}
