# shellcheck shell=bash
# For suites that install into /sbin or listen on /dev/log. As root they run in a mount namespace
# of their own, where private_system covers the machine's directories with copies.
if [[ -z ${IN_NAMESPACE:-} ]] && ((EUID == 0)) && unshare --mount true 2>/dev/null; then
    IN_NAMESPACE=1 exec unshare --mount --propagation private "$0" "$@"
fi
if [[ -n ${IN_NAMESPACE:-} ]]; then
    # Copies of other suites' mounts would keep their daemons and their disks alive.
    awk '$3 == "fuse.liquidfs" || $2 ~ /liquidfs-test\./ { print $2 }' /proc/mounts | tac |
        while read -r point; do umount -cil "$(printf %b "$point")"; done 2>/dev/null
fi
# shellcheck source=volume.sh
. "$(dirname "${BASH_SOURCE[0]}")/volume.sh"

need_namespace() { [[ -n ${IN_NAMESPACE:-} ]] || skip "needs root, for a mount namespace"; }

cover() { # MOUNT-ARGUMENT... DIRECTORY
    mount -n "$@"
    on_clean_up umount -nl "${*: -1}"
}

private_system() { # DIRECTORY...: besides /etc and /sbin
    local dir layer
    need_namespace
    need_fuse
    mkdir layers
    mount -n -t tmpfs none layers
    for dir in $(realpath "$@" /etc /sbin); do
        layer=$WORK/layers/${dir##*/}
        mkdir "$layer" "$layer.work"
        cover -t overlay -o "lowerdir=$dir,upperdir=$layer,workdir=$layer.work" none "$dir"
    done
    cover -t tmpfs none /run
}

# What reaches syslog from now on is in ./syslog.log, where `logged` finds it.
private_syslog() {
    need_namespace
    mkdir dev
    mount -n -t tmpfs none dev
    cp -a /dev/{fd,fuse,null,random,stderr,stdin,stdout,urandom,zero} dev
    cover --bind dev /dev
    spawn syslog systemd-socket-activate --datagram --listen /dev/log --inetd \
        sh -c "exec cat >>${WORK@Q}/syslog.log"
    await test -S /dev/log
}

logged() { sed -E 's/<[0-9]+>/\n&/g' "$WORK/syslog.log" | grep -E "$1"; } # PATTERN

# A daemon that went into the background is the holder of its VOLUME's lock.
adopt_daemon() {
    local major minor inode
    read -r major minor inode < <(stat -c '%Hd %Ld %i' vol)
    adopt daemon "$(awk -v file="$(printf %02x:%02x:%s "$major" "$minor" "$inode")" \
        '$2 == "FLOCK" && $6 == file { print $5 }' /proc/locks)"
    pid_of daemon >/dev/null
}

# Runs make in the checkout, whatever make started this suite.
make_here() { env -u MAKEFLAGS -u MAKELEVEL make -s -C "${CHECKOUT:-$ROOT}" "$@"; }

# program.c prints "one two", after a round trip through the installed codec.
write_codec_program() {
    cat >program.c <<-'END'
		#include <liquidcodec.h>
		#include <stdio.h>
		#include <stdlib.h>

		static void run(const uint32_t *have, const uint32_t *want, char in[2][4], char out[2][4])
		{
		    struct codec_plan *plan;
		    void *scratch;

		    if (codec_plan_new(CODEC_REED_SOLOMON, 2, have, 2, want, 2, &plan) != 0)
		        exit(1);
		    scratch = malloc(codec_plan_scratch_bytes(plan, 4));
		    codec_plan_run(plan, (const uint8_t *[]){ (uint8_t *)in[0], (uint8_t *)in[1] },
		                   (uint8_t *[]){ (uint8_t *)out[0], (uint8_t *)out[1] }, 4, scratch);
		    free(scratch);
		    codec_plan_free(plan);
		}

		int main(void)
		{
		    const uint32_t source_ids[] = { 0, 1 }, repair_ids[] = { 2, 3 };
		    char source[2][4] = { "one", "two" }, repair[2][4], decoded[2][4];

		    run(source_ids, repair_ids, source, repair);
		    run(repair_ids, source_ids, repair, decoded);
		    printf("%.3s %.3s\n", decoded[0], decoded[1]);
		}
	END
}
