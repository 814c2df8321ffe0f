/* System calls that no standard command makes.
 *
 * usage: posix drain DIR COUNT   fills DIR, and unlinks each entry as readdir returns it
 *        posix regions FILE      prints where SEEK_DATA and SEEK_HOLE find data
 *        posix mapped FILE       checks that a store into a mapped hole counts as data
 *        posix hold FILE TEXT    stores TEXT through a shared mapping, says so, and sleeps
 *        posix msync FILE TEXT   the same, with an msync before it says so
 *        posix poke FILE TEXT    stores TEXT over what FILE has, and ends after an msync
 *        posix socket FILE       binds a socket to that name, and connects to it
 *        posix locks FILE        checks that fcntl locks exclude each other
 *        posix links FILE        links FILE until that fails, and prints the count and the error
 *        posix handle FILE       prints the file's handle, as an NFS server gets it
 *        posix reopen DIR HANDLE opens it on DIR's mount; prints a file's bytes, a directory's path
 *        posix whiteout OLD NEW  renames, and leaves a whiteout
 *        posix tmpfile DIR CMD   runs CMD in a shell, with an O_TMPFILE of DIR as descriptor 9
 *        posix ticking FILE      reads FILE to standard output while a timer's signals arrive */
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#include "util/mem.h"

static long must(long result, const char *call)
{
    if (result < 0)
        err(1, "%s", call);
    return result;
}

static int open_file(const char *path)
{
    return (int)must(open(path, O_RDWR | O_CREAT, 0644), path);
}

static void drain(const char *path, const char *count_text)
{
    unsigned long count = strtoul(count_text, NULL, 10), seen = 0;
    DIR *dir = opendir(path);
    char name[32];

    if (!dir)
        err(1, "%s", path);
    for (unsigned long i = 0; i < count; i++) {
        snprintf(name, sizeof(name), "%lu", i);
        must(mknodat(dirfd(dir), name, S_IFREG | 0644, 0), "mknod");
    }
    /* An entry that came twice could not be unlinked again. */
    for (const struct dirent *entry; (entry = readdir(dir));) {
        if (entry->d_name[0] != '.') {
            must(unlinkat(dirfd(dir), entry->d_name, 0), entry->d_name);
            seen++;
        }
    }
    closedir(dir);
    if (seen != count)
        errx(1, "readdir returned %lu of %lu entries", seen, count);
}

static void regions(const char *path, const char *unused)
{
    int fd = (int)must(open(path, O_RDONLY), path);

    (void)unused;
    for (off_t data, hole = 0; (data = lseek(fd, hole, SEEK_DATA)) >= 0;) {
        hole = must(lseek(fd, data, SEEK_HOLE), "SEEK_HOLE");
        printf("%lld-%lld\n", (long long)data, (long long)hole);
    }
    if (errno != ENXIO)
        err(1, "SEEK_DATA");
}

static char *map_new(int fd, size_t bytes)
{
    char *map;

    must(ftruncate(fd, (off_t)bytes), "ftruncate");
    map = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (map == MAP_FAILED)
        err(1, "mmap");
    return map;
}

static void mapped(const char *path, const char *unused)
{
    int fd = open_file(path);
    char *map = map_new(fd, 4 * MIB);

    (void)unused;
    map[MIB] = 'x';
    if (must(lseek(fd, 0, SEEK_DATA), "SEEK_DATA") > (off_t)MIB)
        errx(1, "SEEK_DATA passed over a stored byte");
    map[3 * MIB] = 'y';
    if (must(lseek(fd, 3 * MIB, SEEK_HOLE), "SEEK_HOLE") == 3 * MIB)
        errx(1, "SEEK_HOLE stopped at a stored byte");
}

static void *store_mapped(const char *path, const char *text)
{
    char *map = map_new(open_file(path), strlen(text));

    memccpy(map, text, 0, strlen(text));
    return map;
}

static void say_stored_and_sleep(void)
{
    puts("stored");
    fflush(stdout);
    pause();
}

static void hold(const char *path, const char *text)
{
    store_mapped(path, text);
    say_stored_and_sleep();
}

static void hold_synced(const char *path, const char *text)
{
    must(msync(store_mapped(path, text), strlen(text), MS_SYNC), "msync");
    say_stored_and_sleep();
}

static void bind_socket(const char *path, const char *unused)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int server = (int)must(socket(AF_UNIX, SOCK_DGRAM, 0), "socket");
    int client = (int)must(socket(AF_UNIX, SOCK_DGRAM, 0), "socket");

    (void)unused;
    snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
    must(bind(server, (struct sockaddr *)&address, sizeof(address)), "bind");
    must(connect(client, (struct sockaddr *)&address, sizeof(address)), "connect");
}

static int try_lock(int fd, off_t start)
{
    return fcntl(fd, F_OFD_SETLK,
                 &(struct flock){ .l_type = F_WRLCK, .l_start = start, .l_len = 10 });
}

static void locks(const char *path, const char *unused)
{
    int first = open_file(path), second = open_file(path);

    (void)unused;
    must(try_lock(first, 0), "the first lock");
    must(try_lock(second, 10), "a lock beside it");
    if (try_lock(second, 5) == 0 || errno != EAGAIN)
        errx(1, "a locked range was not refused");
    close(first);
    must(try_lock(second, 5), "a lock after the close");
}

static void links(const char *path, const char *unused)
{
    struct stat status;
    int failure = 0;

    (void)unused;
    for (unsigned i = 0; failure == 0; i++) {
        char *name = xasprintf("%s.%u", path, i);

        failure = link(path, name) == 0 ? 0 : errno;
        free(name);
    }
    must(stat(path, &status), path);
    printf("%lu %s\n", (unsigned long)status.st_nlink, strerror(failure));
}

static void tick(int number)
{
    (void)number;
    if (write(STDERR_FILENO, ".", 1) < 0)
        _exit(1);
}

static void ticking(const char *path, const char *unused)
{
    static _Alignas(4096) char data[64 * KIB];
    int fd = (int)must(open(path, O_RDONLY | O_DIRECT), path);

    (void)unused;
    sigaction(SIGALRM, &(struct sigaction){ .sa_handler = tick, .sa_flags = SA_RESTART }, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){ { 0, 10000 }, { 0, 10000 } }, NULL);
    for (long bytes; (bytes = must(read(fd, data, sizeof(data)), "read")) > 0;)
        fwrite(data, 1, (size_t)bytes, stdout);
}

static void print_handle(const char *path, const char *unused)
{
    struct file_handle *handle = xmalloc(sizeof(*handle) + MAX_HANDLE_SZ);
    int mount_id;

    (void)unused;
    handle->handle_bytes = MAX_HANDLE_SZ;
    must(name_to_handle_at(AT_FDCWD, path, handle, &mount_id, 0), path);
    for (size_t i = 0; i < sizeof(*handle) + handle->handle_bytes; i++)
        printf("%02x", ((const uint8_t *)handle)[i]);
    free(handle);
}

static void reopen(const char *dir, const char *hex)
{
    uint8_t *handle = xcalloc(1, sizeof(struct file_handle) + MAX_HANDLE_SZ);
    char data[4096];
    int fd;

    for (size_t i = 0; i < MIN(strlen(hex) / 2, sizeof(struct file_handle) + MAX_HANDLE_SZ); i++)
        handle[i] = (uint8_t)strtoul((char[]){ hex[2 * i], hex[2 * i + 1], 0 }, NULL, 16);
    fd = open_by_handle_at((int)must(open(dir, O_RDONLY), dir), (void *)handle, O_RDONLY);
    free(handle);
    if (fchdir((int)must(fd, "open_by_handle_at")) == 0)
        puts(getcwd(data, sizeof(data)));
    else
        fwrite(data, 1, (size_t)must(read(fd, data, sizeof(data)), "read"), stdout);
}

static void poke(const char *path, const char *text)
{
    char *map = mmap(NULL, strlen(text), PROT_WRITE, MAP_SHARED, open_file(path), 0);

    if (map == MAP_FAILED)
        err(1, "mmap");
    memccpy(map, text, 0, strlen(text));
    must(msync(map, strlen(text), MS_SYNC), "msync");
}

static void whiteout(const char *from, const char *to)
{
    must(renameat2(AT_FDCWD, from, AT_FDCWD, to, RENAME_WHITEOUT), "renameat2");
}

static void with_tmpfile(const char *dir, const char *command)
{
    must(dup2((int)must(open(dir, O_TMPFILE | O_RDWR, 0666), "O_TMPFILE"), 9), "dup2");
    must(execlp("sh", "sh", "-ec", command, NULL), "sh");
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(const char *path, const char *argument);
        int operands;
    } commands[] = {
        { "drain", drain, 2 },         { "regions", regions, 1 },      { "mapped", mapped, 1 },
        { "hold", hold, 2 },           { "locks", locks, 1 },          { "links", links, 1 },
        { "ticking", ticking, 1 },     { "msync", hold_synced, 2 },    { "socket", bind_socket, 1 },
        { "handle", print_handle, 1 }, { "reopen", reopen, 2 },        { "whiteout", whiteout, 2 },
        { "poke", poke, 2 },           { "tmpfile", with_tmpfile, 2 },
    };

    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        if (argc == 2 + commands[i].operands && strcmp(argv[1], commands[i].name) == 0) {
            commands[i].run(argv[2], argv[3]);
            return 0;
        }
    }
    errx(2, "unknown command");
}
