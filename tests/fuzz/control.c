/* Requests on the control socket, through to the commands of a real volume without nodes.
 * Nothing is sent anywhere: the commands that take addresses are refused, as on a follower. */
#include <assert.h>
#include <sys/mman.h>
#include <unistd.h>

#include "admin/control/channel.h"
#include "admin/control/commands.h"
#include "util/file.h"
#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct volume *volume;

/* It was never finished, so closing it removes it. */
static void remove_volume(void)
{
    volume_close(volume);
}

static void make_volume(void)
{
    const struct volume_seed seed = { .id = id_random(&system_os), .follower = true };
    char *dir = xasprintf("/tmp/liquidfs-fuzz.%s", id_hex(&seed.id).text);
    struct error err;

    if (volume_create(&system_os, dir, &seed, &volume, &err) < 0)
        abort();
    atexit(remove_volume);
    free(dir);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct channel channel = { .fd = memfd_create("requests", 0) };
    int rc = pwrite_full(&system_os, channel.fd, data, size, 0);

    assert(rc == 0);
    if (!volume)
        make_volume();
    for (json_t *request; channel_receive(&channel, 4 * KIB, &request) == 0;) {
        json_t *reply = json_object();
        struct error err = { 0 };

        /* A key file is any path on this machine, and may be a terminal or a pipe. */
        if (!memmem(data, size, "key", 3) && commands_run(volume, request, reply, NULL, &err) < 0)
            assert(err.message[0] != '\0');
        json_decref(reply);
        json_decref(request);
    }
    channel_close(&channel);
    return 0;
}
