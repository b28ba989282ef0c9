// Shows /api/list: the images, models and services that are held.

import { count, size } from "./format.js";
import { ask, bar, empty, html, note, show } from "./page.js";

const SHOWN = 15;
// A listing reads every manifest, so it is made less often than the figures.
const REFRESH_MS = 30_000;
let askedAt = -Infinity;

export async function showHeld() {
  if (performance.now() - askedAt < REFRESH_MS) return;
  askedAt = performance.now();
  try {
    const { images, models, services } = await ask("api/list");
    const named = [...images.map((image) => ({ ...image, kind: "image" })), ...models];
    show("held", named.length
      ? table("Name", named, remarks)
      : empty("None yet. They are kept once https.intercept covers their hosts, as @registries and @models do."));
    show("held-by-service", services.length ? table("Service", services, () => "") : empty("Nothing yet."));
  } catch (error) {
    show("held", note(`No list: ${error.message}`));
  }
}

function remarks({ kind, is_public, is_complete }) {
  const words = [kind, !is_public && "private", is_complete === false && "in part"].filter(Boolean);
  return words.length ? ` (${words.join(", ")})` : "";
}

function table(heading, rows, describe) {
  const largest = rows.toSorted((one, other) => other.bytes - one.bytes).slice(0, SHOWN);
  const line = (row) => html("tr", {},
    html("td", { title: row.name }, row.name + describe(row), bar(largest[0].bytes, ["blue", row.bytes])),
    [row.bytes, row.saved_bytes].map((bytes) => html("td", {}, size(bytes))));
  const headings = [heading, "Size", "Saved"].map((text) => html("th", {}, text));
  return [
    html("table", { class: "even" }, html("tr", {}, headings), largest.map(line)),
    rows.length > SHOWN && note(`forecache list shows all ${count(rows.length)}.`),
  ];
}
