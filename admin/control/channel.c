#include "admin/control/channel.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "util/mem.h"

#define SOCKET_NAME "control"
#define READ_BYTES (64 * KIB)

static int attach(int fd, const struct sockaddr_un *address, bool listening)
{
    const struct sockaddr *generic = (const struct sockaddr *)address;

    if (!listening)
        return connect(fd, generic, sizeof(*address));
    unlink(address->sun_path);
    if (bind(fd, generic, sizeof(*address)) < 0 || chmod(address->sun_path, 0600) < 0)
        return -1;
    return listen(fd, SOMAXCONN);
}

/* A socket's address holds 107 bytes, so it goes by way of a descriptor for the directory. */
static int open_socket(const char *dir, bool listening)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int dir_fd = open(dir, O_PATH | O_DIRECTORY | O_CLOEXEC), fd, rc;

    if (dir_fd < 0)
        return error_code(-errno);
    snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" SOCKET_NAME, dir_fd);
    rc = fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || attach(fd, &address, listening) < 0)
        rc = error_code(-errno);
    if (rc < 0 && fd >= 0)
        close(fd);
    close(dir_fd);
    return rc;
}

int channel_listen(const char *dir)
{
    return open_socket(dir, true);
}

int channel_connect(const char *dir)
{
    return open_socket(dir, false);
}

void channel_unlink(const char *dir)
{
    char *path = xasprintf("%s/" SOCKET_NAME, dir);

    unlink(path);
    free(path);
}

static int append(const char *text, size_t bytes, void *line)
{
    buffer_put(line, text, bytes);
    return 0;
}

int channel_send(struct channel *channel, json_t *message)
{
    struct buffer line = { 0 };
    int rc = json_dump_callback(message, append, &line, JSON_COMPACT) < 0 ? -EINVAL : 0;

    buffer_put_u8(&line, '\n');
    for (size_t done = 0; rc == 0 && done < line.size;) {
        ssize_t sent = send(channel->fd, line.data + done, line.size - done, MSG_NOSIGNAL);

        if (sent < 0 && errno != EINTR)
            rc = error_code(-errno);
        done += (size_t)MAX(sent, 0);
    }
    buffer_free(&line);
    json_decref(message);
    return rc;
}

/* Reads until `unread` holds a newline, and gives its position. */
static int read_line(struct channel *channel, size_t max_bytes, size_t *length)
{
    struct buffer *unread = &channel->unread;

    for (size_t searched = 0;;) {
        const uint8_t *end = unread->size > searched
                                 ? memchr(unread->data + searched, '\n', unread->size - searched)
                                 : NULL;
        ssize_t got;

        if (end) {
            *length = (size_t)(end - unread->data);
            return 0;
        }
        searched = unread->size;
        if (searched > max_bytes)
            return -EBADMSG;
        got = read(channel->fd, buffer_extend(unread, READ_BYTES), READ_BYTES);
        unread->size = searched + (size_t)MAX(got, 0);
        if (got == 0 || (got < 0 && errno != EINTR))
            return -ECONNRESET;
    }
}

int channel_receive(struct channel *channel, size_t max_bytes, json_t **out)
{
    struct buffer *unread = &channel->unread;
    size_t length = 0;
    int rc = read_line(channel, max_bytes, &length);
    json_t *message;

    if (rc < 0)
        return rc;
    message = json_loadb((const char *)unread->data, length, 0, NULL);
    unread->size -= length + 1;
    memmove(unread->data, unread->data + length + 1, unread->size);
    if (!json_is_object(message)) {
        json_decref(message);
        return -EBADMSG;
    }
    *out = message;
    return 0;
}

void channel_close(struct channel *channel)
{
    if (channel->fd >= 0)
        close(channel->fd);
    channel->fd = -1;
    buffer_free(&channel->unread);
}
