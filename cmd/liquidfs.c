/* liquidfs, which also serves mount(8) as mount.liquidfs. */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "admin/control/client.h"
#include "fs/daemon.h"
#include "util/cli.h"
#include "util/mem.h"

static const char usage[] =
    "Usage: liquidfs [-f] [-o OPTIONS] VOLUME MOUNTPOINT\n"
    "Mounts VOLUME, and returns once the mount works. 'liquidctl umount' ends it.\n"
    "\n"
    "  -f, --foreground       stay in the foreground, and log to standard error\n"
    "  -o, --options OPTIONS  a list with commas:\n"
    "        KEY=VALUE        a setting, for this mount only; see liquidfs-settings(5)\n"
    "        ro               read-only\n"
    "        allow_other      let other users in, as far as the files' modes allow\n"
    "        nosuid, _netdev, nofail and the other generic options of fstab\n"
    "      --key-file FILE    the key, if not where VOLUME remembers it\n"
    "  -s, --sloppy           skip unknown options\n"
    "  -h, --help             print this\n"
    "      --version          print the version\n";

static const struct option long_options[] = {
    { "foreground", no_argument, NULL, 'f' },
    { "key-file", required_argument, NULL, 'K' },
    { "options", required_argument, NULL, 'o' },
    { "sloppy", no_argument, NULL, 's' },
    { 0 },
};

static int refuse_swapped(const char *mountpoint, const char *volume)
{
    struct error err;

    error_format(&err, -ENOENT,
                 "%s is not a liquidfs volume, and none is mounted on it; %s is the VOLUME, and "
                 "comes before the MOUNTPOINT",
                 mountpoint, volume);
    return cli_fail(&err);
}

/* Returns EXIT_SUCCESS if the mount is to go ahead. */
static int parse(int argc, char **argv, struct mount_request *request)
{
    const char **lists = xcalloc((size_t)argc, sizeof(*lists));
    const char *key_file = NULL;
    size_t list_count = 0;
    bool sloppy = false;
    struct error err;
    int option, status = EXIT_SUCCESS;

    /* mount(8) may pass -n, -v and -t, none of which matters here. */
    while ((option = cli_next_option(argc, argv, "fo:snvt:", long_options, usage)) != -1) {
        request->foreground |= option == 'f';
        sloppy |= option == 's';
        if (option == 'o')
            lists[list_count++] = optarg;
        else if (option == 'K')
            key_file = optarg;
        else if (option == '?')
            status = EXIT_USAGE;
    }
    if (status == EXIT_SUCCESS && argc - optind != 2)
        status = cli_usage_error("give a VOLUME and a MOUNTPOINT");
    else if (status == EXIT_SUCCESS && !control_is_volume(argv[optind]) &&
             control_is_volume(argv[optind + 1]))
        status = refuse_swapped(argv[optind], argv[optind + 1]);
    for (size_t i = 0; status == EXIT_SUCCESS && i < list_count; i++)
        if (mount_options_parse(&request->options, lists[i], sloppy, &err) < 0)
            status = cli_usage_error("%s", err.message);
    free(lists);
    if (status == EXIT_SUCCESS && key_file &&
        mount_options_set_key_file(&request->options, key_file, &err) < 0)
        status = cli_usage_error("%s", err.message);
    if (status == EXIT_SUCCESS) {
        request->volume = argv[optind];
        request->mountpoint = argv[optind + 1];
    }
    return status;
}

/* Or a file of the volume would take such a number, and receive messages. */
static void fill_standard_descriptors(void)
{
    int fd;

    do
        fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd >= 0)
        close(fd);
}

int main(int argc, char **argv)
{
    bool for_mount = strncmp(program_invocation_short_name, "mount.", strlen("mount.")) == 0;
    struct mount_request request = { 0 };
    int status;

    fill_standard_descriptors();
    status = parse(argc, argv, &request);
    /* To mount(8), -f means "fake". */
    if (status == EXIT_SUCCESS && !(for_mount && request.foreground))
        status = daemon_run(&request);
    mount_options_free(&request.options);
    return status;
}
