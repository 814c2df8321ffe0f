#include "tests/support/rig.h"

#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/support/unit.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/mem.h"

static struct route target_of(struct placement *placement, uint32_t slot)
{
    return CONTAINER_OF(placement, struct rig, placement)->slots[slot].route;
}

static struct route source_of(struct placement *placement, uint32_t slot)
{
    const struct rig_slot *held = &CONTAINER_OF(placement, struct rig, placement)->slots[slot];

    return held->hidden ? (struct route){ 0 } : held->route;
}

static void count_event(struct placement *placement, uint32_t slot, const struct route *route,
                        enum fragment_event event, enum refusal refusal, int64_t latency_us,
                        const char *reason)
{
    (void)route;
    (void)refusal;
    assert_true(latency_us >= 0 && (event == FRAGMENT_OK || reason[0] != '\0'));
    CONTAINER_OF(placement, struct rig, placement)->slots[slot].events[event]++;
}

/* The running program is somewhere below BUILD/tests/. */
static char *program_path(const char *program)
{
    char *self = realpath("/proc/self/exe", NULL), *path;

    assert_non_null(self);
    while (strcmp(strrchr(self, '/'), "/tests") != 0)
        *strrchr(self, '/') = '\0';
    path = xasprintf("%s/../%s", self, program);
    free(self);
    return path;
}

static unsigned await_port(int log_fd)
{
    static const char prefix[] = "http://127.0.0.1:";
    int64_t deadline_ms = clock_ms() + MINUTE_MS;
    char text[1024] = "";

    while (clock_ms() < deadline_ms) {
        const char *url =
            pread(log_fd, text, sizeof(text) - 1, 0) > 0 ? strstr(text, prefix) : NULL;

        if (url && strchr(url, '\n'))
            return (unsigned)strtoul(url + strlen(prefix), NULL, 10);
        usleep(2000);
    }
    fail_msg("the server did not start: %s", text);
    return 0;
}

struct rig_server *rig_serve(struct rig *rig, const char *program)
{
    struct rig_server *server = &rig->servers[rig->server_count++];
    char *path = program_path(program), *log = xasprintf("%s/log%zu", rig->dir, rig->server_count);
    int log_fd = open(log, O_RDWR | O_CREAT | O_APPEND | O_CLOEXEC, 0600);

    assert_true(rig->server_count <= RIG_SERVERS && access(path, X_OK) == 0);
    server->pid = fork();
    if (server->pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        dup2(log_fd, STDOUT_FILENO);
        dup2(log_fd, STDERR_FILENO);
        execl(path, path, "--listen", "127.0.0.1:0", rig->dir, NULL);
        _exit(EXIT_FAILURE);
    }
    assert_true(server->pid > 0);
    server->port = await_port(log_fd);
    close(log_fd);
    free(log);
    free(path);
    return server;
}

void rig_signal(struct rig_server *server, int signal)
{
    if (server->pid == 0)
        return;
    kill(server->pid, signal);
    if (signal == SIGSTOP || signal == SIGKILL)
        waitpid(server->pid, NULL, signal == SIGSTOP ? WUNTRACED : 0);
    if (signal == SIGKILL)
        server->pid = 0;
}

void rig_route_to(struct rig *rig, uint32_t slot, const char *url)
{
    struct route *route = &rig->slots[slot].route;
    struct address address;
    struct error err;

    assert_ok(address_parse(url, &address, &err), &err);
    assert_ok(transport_endpoint(rig->transport, &address, &route->endpoint, &err), &err);
    route->quality = ROUTE_GOOD;
    address_free(&address);
}

void rig_route(struct rig *rig, uint32_t slot, const struct rig_server *server)
{
    char *url = xasprintf("http://127.0.0.1:%u/%u", server->port, slot);

    rig_route_to(rig, slot, url);
    free(url);
}

static void make_node(struct rig *rig, uint32_t slot)
{
    struct id node = id_random(&system_os);
    char *path = xasprintf("%s/%u/%s/" FRAGMENT_DIRECTORY "/", rig->dir, slot, id_hex(&node).text);

    for (char *slash = path + strlen(rig->dir); (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        assert_int_equal(mkdir(path, 0700), 0);
    }
    free(path);
    rig->slots[slot].route.node = node;
    rig_route(rig, slot, &rig->servers[0]);
}

static void make_keys(struct rig *rig, bool encrypted)
{
    char *key_file = xasprintf("%s/key", rig->dir);
    int fd = open(key_file, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    struct id volume = id_random(&system_os);
    struct error err;

    assert_int_equal(pwrite_full(&system_os, fd, RIG_KEY, strlen(RIG_KEY), 0), 0);
    assert_ok(keyring_create(&system_os, &volume, encrypted ? key_file : NULL, &rig->wrapped_key,
                             &rig->keys, &err),
              &err);
    close(fd);
    free(key_file);
}

struct rig *rig_new(struct code code, bool encrypted)
{
    struct rig *rig = xcalloc(1, sizeof(*rig));
    const char *parent = getenv("TMPDIR");
    struct error err;

    cli_prepare_for_network();
    rig->placement = (struct placement){
        .code = code, .source = source_of, .target = target_of, .report = count_event
    };
    rig->dir = xasprintf("%s/liquidfs-rig.XXXXXX", parent ? parent : "/tmp");
    assert_non_null(mkdtemp(rig->dir));
    rig_serve(rig, RIG_NODE);
    make_keys(rig, encrypted);
    assert_ok(transport_new(&system_os, &(struct transport_options){ 0 }, &rig->transport, &err),
              &err);
    rig->store = store_new(&system_os, rig->transport, rig->keys);
    rig->slots = xcalloc(code.n, sizeof(*rig->slots));
    for (uint32_t slot = 0; slot < code.n; slot++)
        make_node(rig, slot);
    return rig;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

void rig_free(struct rig *rig)
{
    if (!rig)
        return;
    for (size_t i = 0; i < rig->server_count; i++)
        rig_signal(&rig->servers[i], SIGKILL);
    nftw(rig->dir, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    store_free(rig->store);
    transport_free(rig->transport);
    keyring_free(rig->keys);
    buffer_free(&rig->wrapped_key);
    free(rig->slots);
    free(rig->dir);
    free(rig);
}

uint32_t rig_events(const struct rig *rig, enum fragment_event event)
{
    uint32_t count = 0;

    for (uint32_t slot = 0; slot < rig->placement.code.n; slot++)
        count += rig->slots[slot].events[event];
    return count;
}

void rig_forget_events(struct rig *rig)
{
    for (uint32_t slot = 0; slot < rig->placement.code.n; slot++)
        for (size_t event = 0; event < ARRAY_COUNT(rig->slots[slot].events); event++)
            rig->slots[slot].events[event] = 0;
}

char *rig_fragment_file(const struct rig *rig, const struct object *object, uint32_t slot)
{
    char path[FRAGMENT_PATH_MAX];

    fragment_path(&rig->slots[slot].route.node, &object->name, slot, path);
    return xasprintf("%s/%u/%s", rig->dir, slot, path);
}

struct spool *rig_spool(const struct rig *rig, const void *data, size_t bytes)
{
    struct spool *spool;
    struct error err;

    assert_ok(spool_create_temporary(&system_os, rig->dir, &spool, &err), &err);
    assert_ok(spool_append(spool, data, bytes, &err), &err);
    return spool;
}
