// Keeps the page up to date while it is in view.

import { showCharts } from "./charts.js";
import { drawCluster, showClusters } from "./clusters.js";
import { showFigures } from "./figures.js";
import { showHeld } from "./held.js";
import { lookUp } from "./lookup.js";
import { ask, byId, show } from "./page.js";

const REFRESH_MS = 2000;

function showState(tone, words) {
  byId("state").className = `badge ${tone}`;
  if (byId("state").textContent !== words) show("state", words);
  document.querySelector("main").classList.toggle("outdated", tone === "red");
}

async function refresh() {
  try {
    const [stats, history] = await Promise.all([ask("api/stats"), ask(`api/history?minutes=${byId("period").value}`)]);
    showFigures(stats);
    showCharts(history.points);
    await Promise.all([showClusters(), showHeld()]);
    showState(...(stats.offline ? ["amber", "Offline mode"] : ["teal", "Live"]));
  } catch (error) {
    showState("red", `No answer: ${error.message}`);
  }
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, REFRESH_MS);
}

byId("period").addEventListener("change", refresh);
byId("client").addEventListener("change", refresh);
byId("cluster").addEventListener("change", drawCluster);
byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp(byId("url").value);
});

const linked = new URLSearchParams(location.search).get("url");
if (linked) {
  byId("url").value = linked;
  lookUp(linked);
}
keepRefreshing();
