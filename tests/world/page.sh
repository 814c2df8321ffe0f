#!/usr/bin/env bash
# The status page in Chromium. SCREENSHOTS=DIR keeps a picture of each state on each screen.
# sanitizers: none
# time limit: 20m
# shellcheck source=../support/world.sh
. "$(dirname "$0")/../support/world.sh"
# shellcheck source=../support/browser.sh
. "$(dirname "$0")/../support/browser.sh"

loopback_only "$@"

open_page() { # [VOLUME]
    mount_at "${1:-vol}" mnt -o status_listen=0
    address=$(grep -oE 'http://127.0.0.1:[0-9]+/$' mnt.log)
    start_browser
    visit "$address"
}

count() { evaluate "document.querySelectorAll(\"$1\").length"; } # SELECTOR
is_stale() { holds '!document.querySelector("#stale").hidden'; }

# The least contrast of any text against the first plain ground behind it, as WCAG counts it.
least_contrast() {
    evaluate '(() => {
        const light = colour => colour.match(/[\d.]+/g).slice(0, 3).map(part => part / 255)
            .map(part => part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4)
            .reduce((sum, part, i) => sum + part * [0.2126, 0.7152, 0.0722][i], 0.05);
        const ground = node => getComputedStyle(node).backgroundColor.startsWith("rgba")
            ? ground(node.parentElement) : getComputedStyle(node).backgroundColor;
        return Math.floor(10 * [...document.querySelectorAll("main *")]
            .filter(node => [...node.childNodes].some(child => child.nodeType == Node.TEXT_NODE))
            .map(node => light(getComputedStyle(node).color) / light(ground(node)))
            .reduce((least, ratio) => Math.min(least, Math.max(ratio, 1 / ratio)), 21));
    })()'
}

on_every_screen() { # NAME
    local screen width height features
    for screen in 'desk 1200 1400' 'dark 1200 1400 prefers-color-scheme=dark' \
        'plain 1200 1400 forced-colors=active' 'phone 360 1400'; do
        read -r screen width height features <<<"$screen"
        use_screen "$width" "$height" ${features:+"$features"}
        screenshot "$1-$screen"
        assert_le "$(evaluate document.documentElement.scrollWidth)" "$width" "$screen: the width"
        assert_eq "$(evaluate '[...document.querySelectorAll(".card")]
            .filter(card => card.scrollWidth > card.clientWidth).length')" 0 "$screen: cards cut off"
        [[ $screen == plain ]] || assert_ge "$(least_contrast)" 45 "$screen: ten times the contrast"
    done
    assert_eq "$(complaints | grep -F "$address" || true)" '' "the browser's complaints"
}

test_a_shelf_goes_from_safe_to_rebuilding_without_a_reload() {
    make_volume 6 --set probe_interval=200ms --set object_size=1MiB --set settle_time=0 \
        --set repair_max_rate=100KiB/s
    open_page
    random_file mnt/file 20M
    liquidctl sync mnt
    evaluate 'window.firstLoad = true'
    await reads '#space' '20 MiB of data'
    reads h1 'Your data is safe'
    reads '#margin' '2 more nodes'
    reads '#latest' 'Commit.*ago.*Scrub.*Snapshot'
    assert_eq "$(count '#disks tr.ok')" 6
    on_every_screen safe

    destroy nodes/2
    await reads '#disks tr.critical' "empty.*$(url)/2"
    reads '#alerts' node-empty
    assert_eq "$(text_of '.next code')" "liquidctl node replace --blank $WORK/vol"
    on_every_screen trouble

    mkdir nodes/2
    liquidctl node replace --blank mnt
    await reads '#repair' 'Rebuilding, [0-9]+%.* left'
    reads '#fragments' $'all 6.*\n5\t'
    reads '#events' 'node-empty'
    on_every_screen rebuilding
    holds window.firstLoad
    assert_eq "$(evaluate 'performance.getEntriesByType("resource")
        .filter(entry => entry.name != location.href).length')" 0 'other files loaded'
}

test_a_frozen_or_dead_daemon_shows_and_a_new_one_is_found() {
    make_volume 6
    open_page
    signal STOP mnt
    await is_stale
    signal CONT mnt
    await holds 'document.querySelector("#stale").hidden'
    drop_mount
    await is_stale
    reads '#stale' 'No answer from liquidfs.*What you see is from'
    assert_eq "$(evaluate document.title)" 'No answer from liquidfs'
    complaints >/dev/null
    use_screen 1200 800
    screenshot lost
    address=${address##*:}
    mount_volume -o "status_listen=${address%/}"
    await holds 'document.querySelector("#stale").hidden && document.title.includes("safe")'
}

test_thousands_of_disks_make_a_card_for_each_host() {
    local host
    serve
    serve other
    for host in {1..42}; do echo "$(url)/$host-{1..70} domain=store$host"; done >list
    echo "$(url other)/{1..70} domain=store43" >>list
    mkfs.liquidfs --set probe_interval=1h --nodes list vol >mkfs.log
    open_page
    assert_eq "$(count .host) $(count '.host summary i')" '43 3010'
    on_every_screen thousands

    evaluate 'document.querySelector(".host:last-child summary").click()'
    stop other
    destroy nodes/7-7
    liquidctl status mnt >status.log
    await reads '#disks h2' '3010 on 43 hosts, 71 in trouble'
    reads '#disks > .card' "empty.*$(url)/7-7.*no answer.*store43.* all its 70 disks"
    assert_eq "$(count '#disks > .card tbody tr')" 2
    reads '.host[open]' 'store43.*no answer'
    on_every_screen thousands-in-trouble
}

test_names_stay_text_and_a_printed_page_tells_its_age() {
    local name="<img><script>alert(1)'\"&amp;"
    mkfs.liquidfs --set probe_interval=200ms "v$name" a b "./$name" "domain=<img>" >mkfs.log
    destroy "$name"
    open_page "v$name"
    await reads '#alerts' 'node-empty'
    assert_eq "$(text_of .volume)" "$WORK/v$name"
    [[ $(text_of '#disks') == *"(<img>)"*"$WORK/$name"* ]]
    assert_eq "$(count img)" 0
    on_every_screen names
    eval "$(text_of '.next code') --dry-run --force"

    liquidctl status --html mnt >now.html
    visit "file://$WORK/now.html"
    assert_eq "$(text_of .volume)" "$WORK/v$name"
    if is_stale; then fail 'a new copy counts as old'; fi
    sed -E "s/(id='taken' datetime=')[0-9]+/\12001/" now.html >old.html
    visit "file://$WORK/old.html"
    is_stale
    reads '#stale' 'This is an old copy.*2001'
}

run_tests "$@"
