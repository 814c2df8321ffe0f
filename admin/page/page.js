// Keeps the page current, and says so when it is not. The page reads the same without this.
"use strict";

const REFRESH_MS = 5000;
const PATIENCE_MS = 15000;
const PRINTED_OLD_MS = 10 * 60000;

/** @param {string} selector @param {ParentNode} within */
function element(selector, within = document) {
    const found = within.querySelector(selector);
    if (!(found instanceof HTMLElement))
        throw new Error(`the page has no ${selector}`);
    return found;
}

function takenAt() {
    return new Date(element("#taken").getAttribute("datetime") ?? "");
}

function showLocalTime() {
    element("#taken").textContent = takenAt().toLocaleString();
}

/** @param {string} verdict @param {string} advice */
function showStale(verdict, advice) {
    const heading = document.createElement("b");
    heading.textContent = document.title = verdict;
    element("#stale").replaceChildren(
        heading, `What you see is from ${takenAt().toLocaleString()}. ${advice}`);
    element("#stale").hidden = false;
    element("link[rel=icon]").setAttribute("href", "data:,");
}

// Keeps what the reader has opened, and where the keyboard is.
/** @param {Document} fresh */
function replaceWith(fresh) {
    const focused = document.activeElement?.closest("details")?.id;
    const main = element("main", fresh);
    for (const details of document.querySelectorAll("details[open]"))
        fresh.getElementById(details.id)?.setAttribute("open", "");
    element("main").replaceWith(main);
    element("link[rel=icon]").replaceWith(element("link[rel=icon]", fresh));
    if (focused)
        document.getElementById(focused)?.querySelector("summary")?.focus({ preventScroll: true });
    document.title = fresh.title;
    element("#stale").hidden = true;
    showLocalTime();
}

// A selection holds the page still for copying, but never hides a new verdict.
/** @param {Document} fresh */
function isHeld(fresh) {
    return Boolean(getSelection()?.toString()) && element("#stale").hidden &&
        element(".verdict", fresh).textContent === element(".verdict").textContent;
}

async function refresh() {
    const request = new AbortController();
    const timer = setTimeout(() => request.abort(), PATIENCE_MS);
    try {
        const reply = await fetch(location.href, { cache: "no-store", signal: request.signal });
        const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
        if (!isHeld(fresh))
            replaceWith(fresh);
    } catch {
        if (element("#stale").hidden)
            showStale("No answer from liquidfs", "The volume is no longer mounted, its daemon " +
                      "hangs, or the network is down. This page keeps trying.");
    }
    clearTimeout(timer);
    setTimeout(refresh, REFRESH_MS);
}

showLocalTime();
if (element("main").classList.contains("served"))
    setTimeout(refresh, REFRESH_MS);
else if (Date.now() - takenAt().getTime() > PRINTED_OLD_MS)
    showStale("This is an old copy", "Run liquidctl status --html for a new one.");
