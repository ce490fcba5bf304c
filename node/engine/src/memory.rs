//! How much memory this process may take, and how much of that a server's cache gets.

use std::path::Path;

/// What is assumed of a machine that does not tell.
const UNKNOWN_MACHINE_BYTES: u64 = 4 << 30;

/// One part in this many is left for write buffers, requests and the process itself.
const HEADROOM_ONE_IN: u64 = 10;

/// Where one version of cgroups keeps its figures.
struct Cgroup {
    mount: &'static str,
    limits: &'static [&'static str],
    /// The keys in `memory.stat` of what the kernel cannot take back without swap.
    used: [&'static str; 2],
}

const CGROUP_V1: Cgroup = Cgroup {
    mount: "sys/fs/cgroup/memory",
    limits: &["memory.limit_in_bytes"],
    used: ["total_rss", "total_shmem"],
};

/// Above `memory.high` a process is not ended, but it is slowed to a crawl.
const CGROUP_V2: Cgroup = Cgroup {
    mount: "sys/fs/cgroup",
    limits: &["memory.max", "memory.high"],
    used: ["anon", "shmem"],
};

/// Each figure is the least of the machine's, and of this process's cgroups' and their parents'.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Memory {
    pub allowed_bytes: u64,
    /// What could be taken now. The kernel's page cache counts as free.
    pub free_bytes: u64,
}

impl Memory {
    pub fn now() -> Self {
        Self::read(Path::new("/"))
    }

    fn read(root: &Path) -> Self {
        let read = |path: &Path| std::fs::read_to_string(root.join(path)).unwrap_or_default();
        let machine = read(Path::new("proc/meminfo"));
        let machine_bytes = |key| figure(&machine, key)?.checked_mul(1024);
        let mut allowed_bytes = machine_bytes("MemTotal:").unwrap_or(UNKNOWN_MACHINE_BYTES);
        let mut free_bytes = machine_bytes("MemAvailable:").unwrap_or(allowed_bytes);
        for line in read(Path::new("proc/self/cgroup")).lines() {
            let (version, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", group] => (&CGROUP_V2, group),
                [_, "memory", group] => (&CGROUP_V1, group),
                _ => continue,
            };
            for group in Path::new(group.trim_start_matches('/')).ancestors() {
                let folder = Path::new(version.mount).join(group);
                let limit = |name| read(&folder.join(name)).trim().parse::<u64>().ok();
                let Some(limit_bytes) = version.limits.iter().filter_map(limit).min() else {
                    continue;
                };
                let stat = read(&folder.join("memory.stat"));
                let used = version.used.iter().filter_map(|key| figure(&stat, key));
                let used_bytes = used.fold(0, u64::saturating_add);
                allowed_bytes = allowed_bytes.min(limit_bytes);
                free_bytes = free_bytes.min(limit_bytes.saturating_sub(used_bytes));
            }
        }
        Self { allowed_bytes, free_bytes }
    }

    /// The room for a cache that holds `held_bytes`, beside `reserved_bytes` for indexes and builds.
    /// Where other processes have taken memory, it is no more than they have left.
    pub fn spare_bytes(self, reserved_bytes: u64, held_bytes: u64) -> u64 {
        let unreserved_bytes = self.allowed_bytes.saturating_sub(reserved_bytes);
        let reachable_bytes = unreserved_bytes.min(self.free_bytes.saturating_add(held_bytes));
        reachable_bytes.saturating_sub(self.allowed_bytes / HEADROOM_ONE_IN)
    }
}

/// The number after `key` on a line of `text`.
fn figure(text: &str, key: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines
        .find_map(|mut words| words.next().filter(|word| *word == key).and(words.next()))?
        .parse()
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_of_the_machine_and_the_enclosing_cgroups_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        };
        let read = || Some(Memory::read(root.path())).map(|it| (it.allowed_bytes, it.free_bytes));
        write("proc/meminfo", "MemTotal:        8000 kB\nMemFree: 1 kB\nMemAvailable: 10 kB\n");
        write("proc/self/cgroup", "0::/outer/inner\n");
        write("sys/fs/cgroup/outer/inner/memory.max", "max\n");
        assert_eq!(read(), Some((8_192_000, 10_240)));
        write("sys/fs/cgroup/outer/memory.max", "5000\n");
        write("sys/fs/cgroup/outer/memory.stat", "anon_thp 7\nanon 1000\nfile 3000\n");
        assert_eq!(read(), Some((5000, 4000)));
        write("sys/fs/cgroup/outer/inner/memory.high", "3000\n");
        write("sys/fs/cgroup/outer/inner/memory.stat", "anon 500\nshmem 200\n");
        assert_eq!(read(), Some((3000, 2300)));
        write("proc/self/cgroup", "3:cpu:/\n2:memory:/hidden/from/a/container\n");
        write("sys/fs/cgroup/memory/memory.limit_in_bytes", "9000\n");
        write("sys/fs/cgroup/memory/memory.stat", "rss 1\ntotal_rss 9500\n");
        assert_eq!(read(), Some((9000, 0)));
    }

    #[test]
    fn the_cache_gets_what_indexes_builds_and_other_processes_leave() {
        let spare = |free_bytes, reserved_bytes, held_bytes| {
            Memory { allowed_bytes: 1000, free_bytes }.spare_bytes(reserved_bytes, held_bytes)
        };
        assert_eq!([spare(900, 550, 0), spare(550, 550, 350)], [350, 350], "as it fills");
        assert_eq!([spare(900, 800, 0), spare(10, 1200, 0)], [100, 0], "as the indexes grow");
        assert_eq!([spare(300, 550, 0), spare(20, 550, 200)], [200, 120], "beside others");
    }
}
