#!/usr/bin/env bash
# Everyday work on both codes, on a local directory and on each peer, taking turns.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${CODES:=402,268 12,8}" "${READS:=1000}"

# The work below is done in $dir on $files files; $flush and $cold are commands.
flushed() { "$@"; eval "$flush"; } # COMMAND...
go_cold() { eval "$cold" >&2; drop_caches; }
copy_tree() { rsync -a --itemize-changes "tree-$files/" "$dir/tree"; }
write_tree() { copy_tree; sync; }
read_tree() { tar -cf - -C "$1" . | wc -c; } # DIRECTORY

large_file() {
    sync
    rate 'sequential write, MiB/s' "$SIZE_MIB" flushed workload write "$dir/large" "${SIZE_MIB}M"
    go_cold
    rate 'cold sequential read, MiB/s' "$SIZE_MIB" workload read "$dir/large" "${SIZE_MIB}M"
}

random_reads() {
    local times
    times=$(workload poke "$dir/large" "${SIZE_MIB}M" "$READS")
    record 'cold 4 KiB read, median, us' "${times% *}"
    record 'cold 4 KiB read, p99, us' "${times#* }"
}

small_files() {
    local archive_bytes
    [[ -d tree-$files ]] || workload tree "tree-$files" 64K "$files"
    archive_bytes=$(read_tree "tree-$files")
    sync
    rate 'rsync of a tree, files/s' "$files" flushed write_tree
    go_cold
    rate 'cold read of the tree, files/s' "$files" read_tree "$dir/tree"
    assert_eq "$(<.timed)" "$archive_bytes" 'size of the archive'
    diff -r "tree-$files" "$dir/tree"
    go_cold
    rsync -an "tree-$files/" "tree-$files" # only the copy is to be cold
    rate 'cold rescan by rsync, files/s' "$files" copy_tree
    assert_eq "$(sed -n '/^>/p' .timed)" '' 'files copied again'
    rate 'delete the tree, files/s' "$files" rm -r "$dir/tree"
    flushed sync
    rate 'create and fsync, files/s' $((files / 4 + 1)) \
        workload fsync "$dir/synced" 4K $((files / 4 + 1))
    workload scan "$dir/synced" 4K $((files / 4 + 1))
}

measure_code() { # N K
    local dir=mnt files=$FILES flush='liquidctl sync mnt' cold=remount before
    new_volume "$1" "$2"
    large_file
    take_nodes $(((2 * ($1 - $2) + 1) / 3)) "$1"
    mount_volume
    drop_caches
    rate 'the same, 2r/3 nodes gone, MiB/s' "$SIZE_MIB" read_large "$SIZE_MIB"
    return_nodes
    go_cold
    before=$(served_bytes)
    random_reads
    record 'fetched per 4 KiB read, KiB' "($(served_bytes) - $before) / $READS / 1024"
    small_files
    discard_volume
}

measure_peer() { # NAME
    local dir=${peer_dir[$1]} files=${peer_files[$1]} flush=${peer_flush[$1]} cold=${peer_cold[$1]}
    mkdir "$dir"
    on_clean_up rm -rf "$dir"
    large_file
    go_cold
    random_reads
    small_files
    flushed rm -r "$dir"
}

mkdir local
peer local "$PWD/local" sync true
for ((round = 0; round < ROUNDS; round++)); do
    for SUBJECT in $CODES; do measure_code "${SUBJECT%,*}" "${SUBJECT#*,}"; done
    for SUBJECT in "${peers[@]}"; do measure_peer "$SUBJECT"; done
done
for code in $CODES; do compare "$code" "${peers[@]}"; done
print_figures
