// Shows the figures of /api/stats.

import { count, counted, duration, percent, size } from "./format.js";
import { link, linkUsers } from "./link.js";
import { bar, byId, empty, html, legend, meter, note, row, show } from "./page.js";

export function showFigures(stats) {
  welcome(stats);
  headlines(stats);
  show("link", link(stats));
  show("link-users", linkUsers(stats.link));
  show("shadow", shadow(stats));
  show("tiers", tiers(stats));
  show("learning", prefetches(stats.prefetch), model(stats.model));
  show("top-hosts", ranking("Host", stats.top_hosts));
  show("top-clients", ranking("Client", stats.top_clients));
  show("uncached", tunnels(stats), reasons(stats.uncached, stats.tunnelled_hosts));
}

function welcome({ listen, requests, tunnels }) {
  const address = listen.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, location.hostname);
  byId("welcome").hidden = requests + tunnels > 0;
  byId("loopback-only").hidden = !/^(127\.|\[::1\])/.test(listen);
  for (const [id, text] of [
    ["pac-url", `http://${address}/proxy.pac`],
    ["proxy-address", address],
    ["curl-command", `curl -x ${address} -sD- -o /dev/null http://example.com/`],
  ]) {
    // Rewriting it would undo a selection that someone is about to copy.
    if (byId(id).textContent !== text) show(id, text);
  }
}

function headlines(stats) {
  const { version, listen, uptime_seconds, connections, hits, requests, hit_bytes, bytes } = stats;
  show("about", `${version} · proxy on ${listen} · up ${duration(uptime_seconds)} · ${counted(connections, "connection")}`);
  show("hit-ratio", percent(hits, requests));
  show("hit-detail", `${count(hits)} of ${counted(requests, "request")}`);
  show("byte-ratio", percent(hit_bytes, bytes));
  show("byte-detail", `${size(hit_bytes)} of ${size(bytes)}`);
  show("saved-bytes", size(stats.saved_bytes));
  show("saved-detail", `${size(stats.origin_bytes)} fetched, prefetches included`);
  show("saved-time", duration(stats.saved_seconds));
}

function shadow({ shadow: { requests, bytes, hits, hit_bytes, origin_bytes, lru_hits, lru_hit_bytes, lru_origin_bytes }, policy, prefetch }) {
  if (!requests) return empty("A plain LRU cache of the same size is simulated on the same requests, for comparison.");
  const compare = (what, ours, lru, whole) => {
    // Rounded first, so that a tie is not shown as a loss.
    const points = whole ? Math.round((1000 * (ours - lru)) / whole) / 10 : 0;
    const gain = html("b", { class: `gain ${points < 0 ? "red" : "teal"}` }, `${points < 0 ? "−" : "+"}${Math.abs(points).toFixed(1)}`);
    return html("div", {},
      row([gain, ` points of ${what}`], ""),
      bar(whole, ["teal", ours]),
      bar(whole, ["grey", lru]),
      legend(["teal", `${policy} ${percent(ours, whole)}`], ["grey", `LRU ${percent(lru, whole)}`]));
  };
  return [
    compare("hit ratio", hits, lru_hits, requests),
    compare("byte hit ratio", hit_bytes, lru_hit_bytes, bytes),
    row("From origins", `${size(origin_bytes + prefetch.bytes)}, LRU ${size(lru_origin_bytes)}`),
    note("Against a simulated LRU cache of the same size that revalidates, and never prefetches. Revalidations are not hits here."),
  ];
}

function tiers({ memory, disk, shared }) {
  const { capacity, short_term_bytes: short, long_term_bytes: long } = memory;
  const fill = (used, whole) => `${size(used)} of ${size(whole)}`;
  return [
    meter("Memory", fill(short + long, capacity), capacity, ["amber", short], ["teal", long]),
    legend(["amber", `Short-term ${size(short)}`], ["teal", `Long-term ${size(long)}`]),
    disk ? meter("Disk", fill(disk.bytes, disk.capacity), disk.capacity, ["blue", disk.bytes]) : row("Disk", "off"),
    row("Objects", `${count(memory.objects)} in memory${disk ? `, ${count(disk.objects)} on disk` : ""}`),
    row("Shared tier", !shared ? "off" : shared.connected ? "connected" : html("b", { class: "badge red" }, "out of reach")),
  ];
}

function prefetches({ predictor, fetched, used, wasted, bytes, wasted_bytes }) {
  if (predictor === "none" && !fetched) return row("Prefetching", "off");
  return [
    meter(`Prefetched by ${predictor}`, `${count(fetched)} · ${size(bytes)}`, fetched, ["teal", used], ["red", wasted]),
    legend(
      ["teal", `${count(used)} used`],
      ["red", `${count(wasted)} wasted (${size(wasted_bytes)})`],
      ["grey", `${count(Math.max(0, fetched - used - wasted))} waiting`]),
  ];
}

function model(trained) {
  if (!trained) return note("There is no model yet. The proxy trains one from its own log at each learn.interval.");
  const { age_seconds, quality } = trained;
  const age = row("Model trained", `${duration(age_seconds)} ago`);
  if (!quality) return [age, note("Its log was too short to measure its quality.")];
  return [
    age,
    row("Accuracy", `${percent(quality.accuracy)} (majority class ${percent(quality.majority_rate)})`),
    row("AUC", `${quality.auc.toFixed(3)} on ${count(quality.rows)} held-out rows`),
  ];
}

function ranking(heading, rows) {
  if (!rows.length) return empty("None yet.");
  const line = ({ name, requests, hits, bytes, hit_bytes }) => html("tr", {},
    html("td", { title: name }, name, bar(rows[0].bytes, ["teal", hit_bytes], ["grey", bytes - hit_bytes])),
    [count(requests), percent(hits, requests, 0), size(bytes)].map((text) => html("td", {}, text)));
  const headings = [heading, "Requests", "Hits", "Bytes"].map((text) => html("th", {}, text));
  return html("table", {}, html("tr", {}, headings), rows.map(line));
}

function tunnels({ tunnels, tunnel_bytes, tunnel_share, intercepts }) {
  const advice = intercepts ? "" : " To cache a host's HTTPS, name it in https.intercept.";
  return html("div", {},
    meter("Tunnelled", `${percent(tunnel_share)} of all bytes`, 1, ["blue", tunnel_share]),
    note(`${size(tunnel_bytes)} in ${counted(tunnels, "tunnel")}, outside the ratios above.${advice}`));
}

function reasons(uncached, tunnelledHosts) {
  const explain = (why) => {
    const hosts = tunnelledHosts.filter((host) => host.reason === why.reason).map((host) => host.name);
    return hosts.length ? `${why.explanation}: ${hosts.join(", ")}` : why.explanation;
  };
  const seen = uncached.filter((why) => why.count).sort((a, b) => b.count - a.count);
  return seen.map((why) =>
    html("div", {}, meter(why.reason, count(why.count), seen[0].count, ["amber", why.count]), note(explain(why))));
}
