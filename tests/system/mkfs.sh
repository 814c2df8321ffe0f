#!/bin/bash
# mkfs.liquidfs: what it says, what it refuses, and that a failure leaves nothing behind.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

snapshot() { find . -path './.*' -prune -o -name '*.log' -o -type f -exec md5sum {} + -o -print | sort; }

refuses() { # PATTERN ARGUMENT...: and nothing has changed, here or on the nodes
    local before
    before=$(snapshot)
    expect error "$1" mkfs.liquidfs "${@:2}"
    diff <(echo "$before") <(snapshot) || fail "'mkfs.liquidfs ${*:2}' left changes"
}

says() { [[ $(tr -s ' \n' ' ' <mkfs.log) =~ $1 ]] || fail "mkfs did not say /$1/: $(<mkfs.log)"; }

test_it_says_what_the_volume_costs_and_survives() {
    make_volume 12
    says 'Reed-Solomon \(12, 8\).* 1\.50 bytes stored per byte.* k times the smallest node'
    says 'loss of any 4 nodes; writes go on with 2 down'
    says 'all nodes are on one host'
    says 'prompt.* meets the goal'
    status_is '.health == "ok" and .code.n == 12 and .code.k == 8 and .nodes.up == 12'
    mkfs.liquidfs three "$(url)/three/{1..3}" >mkfs.log
    says 'loss of any 1 node; writes go on with 1 down.* MISSES the goal'
}

test_it_says_whether_reads_and_writes_survive_a_domain() {
    local domains nodes
    serve
    for domains in 4 3 2; do
        nodes=()
        for ((i = 0; i < 12; i++)); do nodes+=("$(url)/$domains/$i" "domain=rack$((i % domains))"); done
        mkfs.liquidfs "vol$domains" "${nodes[@]}" >mkfs.log
        case $domains in
        4) says '4 failure domains.* reads and writes survive' ;;
        3) says 'reads survive its loss, but writes stop' ;;
        2) says 'neither reads nor writes survive' ;;
        esac
    done
}

test_the_code_follows_the_width_unless_it_is_chosen() {
    mkdir a b c d
    expect 0 'Reed-Solomon \(32, 21\)' mkfs.liquidfs vol-a 'a/{1..32}'
    expect 0 'RaptorQ \(33, 22\).*any 9 nodes' mkfs.liquidfs vol-b 'b/{1..33}'
    expect 0 'RaptorQ \(8, 4\)' mkfs.liquidfs --code raptorq --k 4 vol-c 'c/{1..8}'
    expect 0 'Reed-Solomon \(33, 32\)' mkfs.liquidfs --code reed-solomon --k 32 vol-d 'd/{1..33}'
}

test_capacity_is_k_times_the_smallest_node() {
    mkfs.liquidfs vol a size=1GiB b size=257MiB c size=2GiB >mkfs.log
    says 'capacity 512 MiB'
}

test_mistakes_are_named_and_change_nothing() {
    serve
    mkdir taken
    echo precious >taken/file
    refuses 'cannot reach node http://127.0.0.1:[0-9]+/x' vol "$(url)/{0..3}" "http://127.0.0.1:$(free_port)/x"
    refuses 'twice' vol "$(url)/{0..3}" "$(url)/2/"
    refuses 'k = 6 is impossible.* 1 to 5' --k 6 vol "$(url)/{0..5}"
    refuses 'impossible' --k 0 vol "$(url)/{0..5}"
    refuses 'impossible.*RaptorQ.* 1 to 37' --k 38 vol "$(url)/{1..40}"
    refuses 'too few nodes' vol "$(url)/0"
    refuses 'at most 256' --code reed-solomon vol "$(url)/{1..257}"
    refuses 'unknown code' --code parity vol "$(url)/{0..5}"
    refuses 'lost_after' --set lost_afetr=1h vol "$(url)/{0..5}"
    refuses 'no-key' --key-file no-key vol "$(url)/{0..5}"
    refuses 'taken' taken "$(url)/{0..5}"
    refuses 'comes before the nodes' "$(url)/{0..5}" vol
    refuses 'name the nodes' vol
    refuses 'put --nodes before it' vol taken/file
    refuses 'inside VOLUME' vol 'vol/{1..3}'
    refuses 'mount its disk' vol here there unmounted/disk/liquid
}

test_another_volume_is_never_touched_unasked() {
    make_volume 3
    refuses "holds data of another volume, $(status .id).*--force" other "$(url)/{2..5}"
    refuses 'vol' vol "$(url)/{6..9}"
    refuses 'vol' --force vol "$(url)/{0..2}"
    rm nodes/2/label
    refuses 'label is missing or damaged.*--force' other "$(url)/{2..5}"
    mkdir nodes/9
    echo 'of my own' >nodes/9/label
    refuses 'not a liquidfs label' --force other "$(url)/{7..9}"
}

test_one_node_under_two_names_is_found_out_before_anything_is_erased() {
    serve
    refuses 'same node' vol "$(url)/deep/er/{0..2}" "$(url | sed s/127.0.0.1/localhost/)/deep/er/1"
    make_volume 3
    refuses 'same node' --force other "$(url)/{0..2}" "$WORK/nodes/1"
}

test_force_names_the_volume_and_erases_only_its_files() {
    local old home
    echo secret >key
    make_volume 4 --key-file key
    says 'lost key means lost data'
    old=$(status .id)
    home=$(echo nodes/1/*/)
    touch nodes/0/notes "$home/headlines" "$home/data/photo.1"
    expect 0 "^Erasing volume $old from 4 nodes.Made volume" mkfs.liquidfs --force new "$(url)/{0..3}"
    assert_eq "$(find "$home" -type f | sort | xargs)" "${home}data/photo.1 ${home}headlines"
    [[ -e nodes/0/notes ]]
    assert_eq "$(find nodes/{0,2,3} -mindepth 1 -maxdepth 1 -type d | wc -l)" 3
    status_is '.health == "ok" and .nodes.up == 4' new
    status_is '.nodes.up == 0'
}

test_a_node_that_refuses_a_write_undoes_it_all() {
    serve_faulty
    mkdir nodes/3
    fault nodes/3 507 PUT
    refuses 'cannot write to node .*/3' vol "$(url)/{0..4}" "$(url)/new/parents/5"
}

test_an_interrupt_undoes_it_all() {
    serve_faulty
    mkdir nodes/3
    fault nodes/3 hang PUT
    spawn mkfs mkfs.liquidfs vol "$(url)/{0..4}"
    await test -e nodes/4/label
    stop mkfs TERM
    grep -q interrupted mkfs.log
    assert_eq "$(find vol nodes -mindepth 1 2>/dev/null | sort | xargs)" 'nodes/3 nodes/3/.fault'
    [[ ! -e vol ]]
}

test_after_a_kill_it_names_the_way_on() {
    serve_faulty
    mkdir nodes/3
    fault nodes/3 hang PUT
    spawn mkfs mkfs.liquidfs vol "$(url)/{0..4}"
    await test -e nodes/4/label
    stop mkfs
    stop nodes
    heal nodes/3
    serve_faulty
    expect 1 'was killed.*again with --force' mkfs.liquidfs vol "$(url)/{0..4}"
    mkfs.liquidfs --force vol "$(url)/{0..4}"
    status_is '.health == "ok"'
}

run_tests "$@"
