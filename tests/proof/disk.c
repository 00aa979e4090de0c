/* Preloaded into a server, this records what SQLite does to the journal's files, and fails its calls on request.
 * disk.py builds it, sets the fault, and reads the record. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

enum { WRITE, TRUNCATE, SYNC, FAILED_SYNC, UNLINK };
enum { NO_FAULT, DISK_FULL, WRITE_ERROR, SYNC_ERROR, READ_ERROR };

#define REAL(name) ((typeof(name) *)dlsym(RTLD_NEXT, #name))

static const char *SUFFIXES[] = {"", "-wal", "-journal"};
static const char *journal;
static int record = -1;
static volatile struct { int32_t fault, hits; } *control;

__attribute__((constructor)) static void begin(void) {
    journal = getenv("DISK_JOURNAL");
    record = open(getenv("DISK_RECORD"), O_WRONLY | O_APPEND | O_CLOEXEC);
    control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, open(getenv("DISK_CONTROL"), O_RDWR), 0);
}

static int file_at(const char *path) {
    size_t length = strlen(journal);
    for (int file = 0; file < 3; file++)
        if (!strncmp(path, journal, length) && !strcmp(path + length, SUFFIXES[file])) return file;
    return -1;
}

static int file_of(int fd) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) < 0 ? -1 : file_at(path);
}

static void note(int64_t action, int64_t file, int64_t position, const void *data, int64_t size) {
    int64_t header[] = {action, file, position, size};
    struct iovec parts[] = {{header, sizeof header}, {(void *)data, size}};
    if (file >= 0 && writev(record, parts, 2) < 0) abort();
}

static int fails(int file, int fault, int error) {
    if (file < 0 || control->fault != fault) return 0;
    control->hits++;
    errno = error;
    return 1;
}

ssize_t pread64(int fd, void *data, size_t size, off64_t offset) {
    if (control && control->fault && fails(file_of(fd), READ_ERROR, EIO)) return -1;
    return REAL(pread64)(fd, data, size, offset);
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t offset) {
    int file = file_of(fd);
    if (fails(file, DISK_FULL, ENOSPC) || fails(file, WRITE_ERROR, EIO)) return -1;
    note(WRITE, file, offset, data, size);
    return REAL(pwrite64)(fd, data, size, offset);
}

int ftruncate64(int fd, off64_t size) {
    note(TRUNCATE, file_of(fd), size, NULL, 0);
    return REAL(ftruncate64)(fd, size);
}

int unlink(const char *path) {
    note(UNLINK, file_at(path), 0, NULL, 0);
    return REAL(unlink)(path);
}

int fsync(int fd) {
    int file = file_of(fd);
    if (file < 0) return REAL(fsync)(fd);
    struct stat before;
    fstat(record, &before);
    usleep(1000); /* as long as a fast disk takes, so that the power can fail meanwhile */
    int failed = fails(file, SYNC_ERROR, EIO);
    note(failed ? FAILED_SYNC : SYNC, file, before.st_size, NULL, 0);
    return -failed;
}

int fdatasync(int fd) { return fsync(fd); }
