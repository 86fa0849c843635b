//! The memory limit of the container or service that this process runs in.

use std::path::Path;

/// A limit this high is the first version's way of saying that there is none.
const UNLIMITED: usize = 1 << 60;

/// The lowest limit of this process's control group and of those above it, in bytes.
pub fn memory_limit() -> Option<usize> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    lowest_limit(&groups, Path::new("/sys/fs/cgroup"))
}

/// A container may see its own group as the root, under a path that does not exist there. So groups
/// that cannot be read are passed over.
fn lowest_limit(groups: &str, root: &Path) -> Option<usize> {
    let limit_of = |line: &str| {
        let (_, rest) = line.split_once(':')?;
        let (controllers, group) = rest.split_once(':')?;
        let (mount, file) = if controllers.is_empty() {
            (root.to_owned(), "memory.max")
        } else if controllers.split(',').any(|controller| controller == "memory") {
            (root.join(controllers), "memory.limit_in_bytes")
        } else {
            return None;
        };
        let read = |group: &Path| {
            std::fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse().ok()
        };
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min().filter(|&limit| limit < UNLIMITED)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        lowest_limit(groups, root.path())
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let files = [("a/memory.max", "500\n"), ("a/b/memory.max", "max\n"), ("c/memory.max", "7")];
        assert_eq!(limit("0::/a/b\n", &files), Some(500));
        assert_eq!(limit("0::/\n", &files), None);
    }

    #[test]
    fn the_first_version_is_read_too() {
        let groups = "5:cpu,cpuacct:/docker/x\n4:memory:/docker/x\n0::/\n";
        let file = "memory/memory.limit_in_bytes";
        assert_eq!(limit(groups, &[(file, "300\n")]), Some(300));
        assert_eq!(limit(groups, &[(file, "9223372036854771712\n")]), None);
    }
}
