#include "admin/control/client.h"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "admin/control/channel.h"
#include "admin/control/commands.h"
#include "meta/disk.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/progress.h"
#include "util/suggest.h"
#include "util/target.h"
#include "volume/recover.h"

/* A daemon that is starting or ending, or another command, holds the lock without a socket. */
#define BUSY_PATIENCE_MS (2 * MINUTE_MS)
#define BUSY_POLL_MS 20

int overrides_add(struct overrides *overrides, const char *assignment, struct error *err)
{
    int rc;

    if (overrides->count == ARRAY_COUNT(overrides->items))
        return error_set(err, -E2BIG, "too many settings; give each one once");
    rc = settings_check(&system_os, assignment, err);
    if (rc == 0)
        overrides->items[overrides->count++] = assignment;
    return rc;
}

int overrides_add_key_file(struct overrides *overrides, const char *path, struct error *err)
{
    if (!path)
        return 0;
    snprintf(overrides->key_file, sizeof(overrides->key_file), "key_file=%s", path);
    return overrides_add(overrides, overrides->key_file, err);
}

static int await_reply(struct channel *channel, json_t *reply, struct error *err)
{
    for (json_t *message; channel_receive(channel, SIZE_MAX, &message) == 0;) {
        bool last = json_at(message, "reply") != NULL;
        int rc = 0;

        if (last)
            json_object_update(reply, json_at(message, "reply"));
        else
            progress_show(json_text_at(message, "progress"), json_count_at(message, "done"),
                          json_count_at(message, "total"));
        if (json_at(message, "error"))
            rc = error_set(err, -(int)json_count_at(message, "code"), "%s",
                           json_text_at(message, "error"));
        json_decref(message);
        if (last)
            return rc;
    }
    return error_set(err, -ECONNRESET, "the daemon ended before it answered; run this again");
}

static int run_remote(int fd, const json_t *request, json_t *reply, struct error *err)
{
    struct channel channel = { .fd = fd };
    int rc;

    channel_send(&channel, json_deep_copy(request));
    rc = await_reply(&channel, reply, err);
    channel_close(&channel);
    return rc;
}

static int run_local(struct volume *volume, const json_t *request, json_t *reply, struct error *err)
{
    int rc = commands_run(volume, request, reply, cli_job(), err);

    if (rc == 0)
        rc = volume_flush(volume, err);
    volume_close(volume);
    return rc;
}

int control_run(const char *dir, const struct overrides *overrides, const json_t *request,
                json_t **reply, struct error *err)
{
    const struct volume_options options = { .access = commands_access(request),
                                            .settings = overrides->items,
                                            .setting_count = overrides->count };
    int64_t deadline_ms = clock_ms() + BUSY_PATIENCE_MS;
    struct volume *volume = NULL;
    int fd, rc = 0;

    *reply = json_object();
    suggest_set_target(dir);
    progress_expect(json_text_at(request, "command"));
    while ((fd = channel_connect(dir)) < 0 &&
           (rc = volume_open(&system_os, dir, &options, &volume, err)) == -EBUSY &&
           clock_ms() < deadline_ms) {
        progress_show("waiting for another program to release the volume", 0, 1);
        poll(NULL, 0, BUSY_POLL_MS);
    }
    if (fd >= 0)
        rc = run_remote(fd, request, *reply, err);
    else if (rc == 0)
        rc = run_local(volume, request, *reply, err);
    progress_clear();
    return rc;
}

bool control_is_volume(const char *dir)
{
    struct target target = target_find(dir);
    char *database = xasprintf("%s/" DB_FILE, dir);
    bool found = !target.in_mount && access(database, F_OK) == 0;

    free(database);
    target_free(&target);
    return found;
}

pid_t control_daemon(const char *dir)
{
    struct ucred peer = { 0 };
    socklen_t size = sizeof(peer);
    int fd = channel_connect(dir);

    if (fd < 0)
        return 0;
    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size);
    close(fd);
    return peer.pid;
}

int control_recover(struct recovery *recovery, const struct overrides *overrides,
                    const char *nodes_file, const char *const *words, size_t word_count,
                    struct error *err)
{
    struct address_list addresses = { 0 };
    struct buffer report = { 0 };
    char *completed;
    json_t *text;
    int rc;

    if (strstr(recovery->dir, "://"))
        return error_set(err, -EINVAL, "the VOLUME, a local directory, comes before the nodes");
    rc = address_list_load(&addresses, nodes_file, words, word_count, err);
    recovery->addresses = &addresses;
    recovery->settings = overrides->items;
    recovery->setting_count = overrides->count;
    suggest_set_target(recovery->dir);
    progress_expect("asking the nodes");
    if (rc == 0)
        rc = recover_volume(recovery, &report, cli_job(), err);
    recovery->addresses = NULL;
    progress_clear();
    buffer_put_u8(&report, 0);
    completed = suggest_complete((const char *)report.data);
    text = json_lines(completed);
    free(completed);
    fputs(json_string_value(text), stdout);
    json_decref(text);
    buffer_free(&report);
    address_list_free(&addresses);
    return rc;
}
