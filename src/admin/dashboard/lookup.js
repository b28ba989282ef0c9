// Says whether and why a URL is stored, and purges it.

import { counted, duration, size } from "./format.js";
import { ask, html, note, row, show } from "./page.js";

const badge = (tone, words) => html("p", { class: `badge ${tone}` }, words);
const showFailure = (error) => show("object", badge("red", "Failed"), note(error.message));

export function lookUp(url) {
  ask(`api/object?url=${encodeURIComponent(url)}`).then((object) => show("object", describe(object, url)), showFailure);
}

function purge(url) {
  const done = ({ purged }) => show("object", badge("teal", `Purged ${counted(purged, "object")}`), note(url));
  ask("api/purge", { url }).then(done, showFailure);
}

function describe({ key, stored, copies, not_stored }, url) {
  // Even what this node lacks may be in the shared tier, or on another node.
  const button = html("button", { id: "purge", class: stored ? "red" : "grey" }, "Purge");
  button.addEventListener("click", () => purge(url));
  if (stored) return [badge("teal", "Stored"), note(key), ...withTiersJoined(copies).map(copy), button];
  const why = not_stored
    ? `${not_stored.reason}: ${not_stored.explanation}`
    : "Nobody has asked this node for it lately, or it was evicted or purged.";
  return [badge("amber", "Not stored"), note(key), html("p", {}, why), button];
}

/** One response is mostly in several tiers. */
function withTiersJoined(copies) {
  const joined = new Map();
  for (const each of copies) {
    const likeness = JSON.stringify({ ...each, tier: null });
    joined.set(likeness, { ...each, tier: [joined.get(likeness)?.tier, each.tier].filter(Boolean).join(", ") });
  }
  return [...joined.values()];
}

function copy({ tier, status, size: length, bytes_held, is_fresh, age_seconds, lifetime_seconds, varies_on, fields }) {
  const held = length === null ? "arriving" : bytes_held < length ? `${size(bytes_held)} of ${size(length)}` : size(length);
  const grounds = ["cache-control", "expires", "last-modified"].map((wanted) => fields.find(([name]) => name === wanted));
  return html("div", {},
    row(html("b", {}, tier), `status ${status} · ${held}`),
    is_fresh ? row("Fresh for", duration(lifetime_seconds - age_seconds)) : row("Stale", "checked before its next use"),
    varies_on.length > 0 && row("Varies on", varies_on.join(", ")),
    row("Origin said", grounds.find(Boolean)?.join(": ") ?? "nothing of its lifetime"),
    html("details", {}, html("summary", {}, "Response fields"), fields.map((field) => note(field.join(": ")))));
}
