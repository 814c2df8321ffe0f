# shellcheck shell=bash
# A headless Chromium, driven through chromedriver. With SCREENSHOTS=DIR, pictures are kept there.

driver() { # PATH JSON: prints the value of the answer
    curl -sS --fail-with-body -m 120 --noproxy '*' -d "$2" "$(<"$WORK/driver.url")$1" | jq -r .value
}

note_driver_url() {
    [[ $(cat "$WORK/driver.log") =~ successfully\ on\ port\ ([0-9]+) ]] &&
        echo "http://127.0.0.1:${BASH_REMATCH[1]}/session" >"$WORK/driver.url"
}

start_browser() { # [FLAG]...
    local flags=(--headless --disable-gpu --disable-quic --no-first-run --disable-sync
        --disable-background-networking --disable-component-update --hide-scrollbars
        "--user-data-dir=$WORK/browser" "$@") request session
    type chromium chromedriver &>/dev/null || skip "needs chromium and chromedriver"
    ((EUID != 0)) || flags+=(--no-sandbox)
    spawn driver chromedriver --port=0
    await note_driver_url
    request=$(printf '%s\n' "${flags[@]}" | jq -Rn --arg binary "$(command -v chromium)" \
        '{capabilities: {alwaysMatch: {"goog:chromeOptions": {$binary, args: [inputs]},
                                       "goog:loggingPrefs": {browser: "ALL"}}}}')
    session=$(driver '' "$request")
    adopt browser "$(jq '.capabilities["goog:processID"]' <<<"$session")"
    echo "$(<"$WORK/driver.url")/$(jq -r .sessionId <<<"$session")" >"$WORK/driver.url"
}

visit() { driver /url "$(jq -n --arg url "$1" '{$url}')" >/dev/null; } # URL
evaluate() { driver /execute/sync "$(jq -n --arg script "return $1" '{$script, args: []}')"; } # EXPRESSION
holds() { [[ $(evaluate "$1") == true ]]; }                                          # EXPRESSION
text_of() { evaluate "document.querySelector(\"$1\").innerText"; }                   # SELECTOR
reads() { [[ $(text_of "$1") =~ $2 ]]; }                                             # SELECTOR PATTERN
devtools() { driver /goog/cdp/execute "{\"cmd\": \"$1\", \"params\": $2}"; }         # COMMAND JSON
complaints() { driver /se/log '{"type": "browser"}' | jq -r '.[].message'; }         # since the last call

# use_screen WIDTH HEIGHT [FEATURE=VALUE]...: such as prefers-color-scheme=dark
use_screen() {
    devtools Emulation.setDeviceMetricsOverride \
        "{\"width\": $1, \"height\": $2, \"deviceScaleFactor\": 1, \"mobile\": false}"
    devtools Emulation.setEmulatedMedia \
        "$(jq -n '{features: [$ARGS.positional[] | split("=") | {name: .[0], value: .[1]}]}' --args "${@:3}")"
} >/dev/null

screenshot() { # NAME
    [[ -z ${SCREENSHOTS:-} ]] ||
        devtools Page.captureScreenshot '{}' | jq -r .data | base64 -d >"$SCREENSHOTS/$1.png"
}
