// Preloaded into a node, this makes its disk fill up, fail, hang, or forget what was not synced.
//
// FAULTY_DISK names a folder. While that has a file `full`, no file can grow. While it has
// `failing`, a third of all reads, writes and syncs fail, and while it has `hung` they wait. For
// each file with unsynced changes it holds a hard link `INODE.file`, and `INODE.undo` with a record
// from before each change:
//
//     the file's size | an offset | a length, all u64 | that many old bytes from the offset
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static char *named(char path[PATH_MAX], const struct stat *file, const char *name) {
    const char *folder = getenv("FAULTY_DISK");
    if (file) snprintf(path, PATH_MAX, "%s/%ju.%s", folder, (uintmax_t)file->st_ino, name);
    else snprintf(path, PATH_MAX, "%s/%s", folder, name);
    return path;
}

static int is(const char *state) {
    char path[PATH_MAX];
    return access(named(path, NULL, state), F_OK) == 0;
}

static int fails(void) {
    while (is("hung")) usleep(20000);
    if (!is("failing") || random() % 3 != 0) return 0;
    errno = EIO;
    return 1;
}

// Prepares a change to the bytes from `start` to `end`, after which the file reaches to `grown`.
static int refuses(int descriptor, off64_t start, off64_t end, off64_t grown) {
    struct stat file;
    if (fails() || fstat(descriptor, &file) != 0) return 1;
    if (grown > file.st_size && is("full")) {
        errno = ENOSPC;
        return 1;
    }
    char open_file[PATH_MAX], path[PATH_MAX];
    snprintf(open_file, PATH_MAX, "/proc/self/fd/%d", descriptor);
    // A scratch file has no name, so nothing of it outlives the process.
    int linked = linkat(AT_FDCWD, open_file, AT_FDCWD, named(path, &file, "file"), AT_SYMLINK_FOLLOW);
    if (linked != 0 && errno != EEXIST) return 0;

    if (end > file.st_size) end = file.st_size;
    size_t length = end > start ? end - start : 0, size = 3 * sizeof(uint64_t) + length;
    uint64_t *record = malloc(size);
    record[0] = file.st_size, record[1] = start, record[2] = length;
    int undo = open(named(path, &file, "undo"), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    // The node's own descriptor may be for writing only.
    int old = open(open_file, O_RDONLY | O_CLOEXEC);
    if (syscall(SYS_pread64, old, record + 3, length, start) < 0 ||
        write(undo, record, size) != (ssize_t)size) {
        perror("disk.c");
        abort();
    }
    close(old);
    close(undo);
    free(record);
    return 0;
}

static int sync_by(long call, int descriptor) {
    struct stat file;
    char path[PATH_MAX];
    if (fails() || syscall(call, descriptor) != 0 || fstat(descriptor, &file) != 0) return -1;
    unlink(named(path, &file, "undo"));
    unlink(named(path, &file, "file"));
    return 0;
}

ssize_t pread64(int descriptor, void *bytes, size_t length, off64_t offset) {
    return fails() ? -1 : syscall(SYS_pread64, descriptor, bytes, length, offset);
}

ssize_t pwrite64(int descriptor, const void *bytes, size_t length, off64_t offset) {
    if (refuses(descriptor, offset, offset + length, offset + length)) return -1;
    return syscall(SYS_pwrite64, descriptor, bytes, length, offset);
}

int ftruncate64(int descriptor, off64_t size) {
    return refuses(descriptor, size, INT64_MAX, size) ? -1 : syscall(SYS_ftruncate, descriptor, size);
}

int fdatasync(int descriptor) { return sync_by(SYS_fdatasync, descriptor); }

int fsync(int descriptor) { return sync_by(SYS_fsync, descriptor); }
