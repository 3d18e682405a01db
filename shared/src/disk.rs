//! Writing large files beside a running server: privately, without filling the disk, and without stalling it.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use sha2::{Digest, Sha256};

const SCRATCH_PREFIX: &str = ".eyrie-scratch-";
const FLUSH_PAUSE: Duration = Duration::from_millis(25);

/// A private folder that is deleted when it is dropped, or by the next one if its process was killed.
pub struct Scratch {
    folder: tempfile::TempDir,
    _lock: File,
}

impl Scratch {
    pub fn inside(parent: &Path) -> io::Result<Self> {
        let create = || {
            for other in parent.read_dir()?.flatten().map(|entry| entry.path()) {
                let is_scratch =
                    other.file_name().unwrap_or_default().to_string_lossy().starts_with(SCRATCH_PREFIX);
                if is_scratch && File::open(other.join("lock")).is_ok_and(|lock| lock.try_lock().is_ok()) {
                    let _ = std::fs::remove_dir_all(other);
                }
            }
            let mut builder = tempfile::Builder::new();
            #[cfg(unix)]
            builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
            let folder = builder.prefix(SCRATCH_PREFIX).tempdir_in(parent)?;
            // It is locked before it has the name that others look for.
            let lock = File::create(folder.path().join("new"))?;
            lock.lock()?;
            std::fs::rename(folder.path().join("new"), folder.path().join("lock"))?;
            Ok(Self { folder, _lock: lock })
        };
        create().map_err(|error: io::Error| about(parent, "cannot write into", &error))
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

/// Fails unless the disk of `file` can take `bytes`, and still have `reserve` free.
pub fn ensure_room(file: &Path, bytes: u64, reserve: u64) -> io::Result<()> {
    let folder = file.with_file_name(".");
    let (free, needed) = (fs4::available_space(&folder)?, bytes.saturating_add(reserve));
    if free >= needed {
        return Ok(());
    }
    let (free, needed) = (free >> 20, needed.div_ceil(1 << 20));
    let why = format!(
        "it would fill the disk of {}, which has {free} MiB free and needs {needed} MiB, with twice `min_free_bytes` to spare",
        file.display()
    );
    Err(io::Error::new(ErrorKind::StorageFull, why))
}

/// Creates a file that only its owner can read. It fails if the file exists.
pub fn create_private(file: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(file)
}

/// Creates a folder, and those above it, that only its owner can open. Gives those that were missing, the outermost first.
pub fn create_private_folder(folder: &Path) -> io::Result<Vec<&Path>> {
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
    let mut missing: Vec<&Path> = folder.ancestors().take_while(is_missing).collect();
    missing.reverse();
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder).map_err(|error| about(folder, "cannot create", &error))?;
    Ok(missing)
}

/// Gives `path` the owner of `model`. Only root can, and only root needs to.
#[cfg_attr(not(unix), allow(unused_variables))]
pub fn copy_owner(model: &Path, path: &Path) {
    #[cfg(unix)]
    if let Ok(model) = model.metadata() {
        use std::os::unix::fs::MetadataExt;
        let _ = std::os::unix::fs::chown(path, Some(model.uid()), Some(model.gid()));
    }
}

/// Makes the creations and renamings in the folder of `file` survive a power cut.
#[cfg_attr(not(unix), allow(unused_variables))]
pub fn sync_folder_of(file: &Path) -> io::Result<()> {
    #[cfg(unix)]
    File::open(file.with_file_name("."))?.sync_all()?;
    Ok(())
}

/// Creates `file`, has `fill` write it by its name, and makes it durable.
///
/// It is flushed all the while. Gigabytes that are flushed at once keep every commit on that disk waiting.
pub fn write_steadily<T, E: From<io::Error>>(
    file: &Path,
    fill: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let handle = &create_private(file).map_err(|error| about(file, "cannot create", &error))?;
    let (running, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let flusher = scope.spawn(move || {
            while ended.recv_timeout(FLUSH_PAUSE) == Err(RecvTimeoutError::Timeout) {
                handle.sync_data()?;
            }
            handle.sync_all()
        });
        let outcome = fill();
        drop(running);
        let flushed = flusher.join().unwrap_or_else(|_| Err(ErrorKind::Other.into()));
        let value = outcome?;
        flushed.map_err(|error| about(file, "cannot write", &error))?;
        Ok(value)
    })
}

/// The size and the SHA-256 of a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Checksum {
    pub size: u64,
    pub sha256: String,
}

impl Checksum {
    /// Reads all of `source`, and writes it to `copy`. `advance` hears how many bytes each step took.
    pub fn copying(mut source: impl Read, mut copy: impl Write, advance: impl Fn(u64)) -> io::Result<Self> {
        let (mut buffer, mut digest, mut size) = (vec![0; 1 << 18], Sha256::new(), 0);
        loop {
            let count = source.read(&mut buffer)?;
            if count == 0 {
                return Ok(Self { size, sha256: hex::encode(digest.finalize()) });
            }
            digest.update(&buffer[..count]);
            copy.write_all(&buffer[..count])?;
            size += count as u64;
            advance(count as u64);
        }
    }

    pub fn of(file: &Path) -> io::Result<Self> {
        Self::copying(File::open(file)?, io::sink(), |_| {})
    }
}

/// Writes a stream into a new, private file, as [`write_steadily`] does.
pub async fn save_stream(
    stream: impl tokio::io::AsyncRead + Send + Unpin + 'static,
    file: &Path,
    advance: impl Fn(u64) + Send + 'static,
) -> io::Result<Checksum> {
    let (file, source) = (file.to_owned(), tokio_util::io::SyncIoBridge::new(stream));
    let save = move || {
        write_steadily(&file, || Checksum::copying(source, File::options().write(true).open(&file)?, advance))
    };
    tokio::task::spawn_blocking(save).await?
}

fn about(path: &Path, failure: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{failure} {}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scratch_folder_clears_away_those_of_dead_processes_alone() {
        let parent = tempfile::tempdir().unwrap();
        let (living, dead) =
            (Scratch::inside(parent.path()).unwrap(), Scratch::inside(parent.path()).unwrap());
        drop(dead._lock);
        let dead = dead.folder.keep();
        let _third = Scratch::inside(parent.path()).unwrap();
        assert_eq!((living.join("lock").exists(), dead.exists()), (true, false));
    }
}
