// Draws one of a client's clusters: its sites or pages on an ellipse, and its usual steps as arrows.

import { counted } from "./format.js";
import { ask, byId, empty, html, note, show, svg } from "./page.js";

const MOST_NODES = 20;
let clusters = [];

export async function showClusters() {
  const { clients } = await ask("api/clusters");
  offer("client", clients.map((client) => [client, client]));
  const client = byId("client").value;
  const answer = client ? await ask(`api/clusters?client=${encodeURIComponent(client)}`) : { clusters: [] };
  if (client !== byId("client").value) return;
  clusters = answer.clusters;
  offer("cluster", clusters.map(({ site, nodes }, index) =>
    [`${index}`, site ? `${counted(nodes.length, "page")} of ${bare(site)}` : counted(nodes.length, "site")]));
  drawCluster();
}

/** Keeps the choice, and leaves an unchanged list alone in case it is open. */
function offer(id, choices) {
  const [select, chosen] = [byId(id), byId(id).value];
  select.hidden = !choices.length;
  if (`${[...select.options].map((option) => [option.value, option.textContent])}` === `${choices}`) return;
  show(id, choices.map(([value, words]) => html("option", { value }, words)));
  if (choices.some(([value]) => value === chosen)) select.value = chosen;
}

const bare = (url) => url.replace(/^https?:\/\//, "");

export function drawCluster() {
  const cluster = clusters[byId("cluster").value];
  if (!cluster) return show("graph", empty("Clusters appear once a model has seen a client take the same steps again."));
  const nodes = cluster.nodes.slice(0, MOST_NODES);
  const edges = cluster.edges.filter(({ from, to }) => Math.max(from, to) < nodes.length);
  const [width, height] = [Math.max(240, byId("graph").clientWidth), Math.max(300, 22 * nodes.length)];
  const [across, seats] = [width * (width < 500 ? 0.2 : 0.28), seating(nodes, edges)];
  const places = nodes.map((_, index) => {
    const angle = Math.PI * (1 + (2 * seats.indexOf(index)) / nodes.length);
    const radius = 6 + 6 / Math.sqrt(index + 1);
    return { x: width / 2 + across * Math.cos(angle), y: height / 2 + (height / 2 - 34) * Math.sin(angle), radius, angle };
  });
  const strongest = Math.max(...edges.map((edge) => edge.support));
  const arrows = edges.map(({ from, to, support, confidence }) =>
    svg("path", { class: "edge", d: arc(places[from], places[to]), "stroke-width": 1 + (2 * support) / strongest, "marker-end": "url(#arrow)" },
      svg("title", {}, `${nodes[from].label} → ${nodes[to].label}\nseen ${support} times, confidence ${confidence.toFixed(2)}`)));
  const dots = nodes.map(({ label }, index) => {
    const name = cluster.site && label.startsWith(cluster.site) ? label.slice(cluster.site.length) : bare(label);
    return svg("g", { class: cluster.site ? "blue" : "teal" }, svg("title", {}, label), dot(name, places[index], width));
  });
  const head = svg("marker", { id: "arrow", markerUnits: "userSpaceOnUse", markerWidth: 10, markerHeight: 10, refX: 6, refY: 5, orient: "auto" },
    svg("path", { d: "M0 0L10 5L0 10Z" }));
  const cut = nodes.length < cluster.nodes.length ? ` Only the ${MOST_NODES} most visited are drawn.` : "";
  show("graph",
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Navigation cluster" }, head, arrows, dots),
    note(`A thicker arrow is a step taken more often, and a larger dot is visited more.${cut}`));
}

/** Depth first along the strongest steps, which puts neighbours side by side and keeps arrows from crossing. */
function seating(nodes, edges) {
  const [order, strongestFirst] = [new Set(), edges.toSorted((a, b) => b.support - a.support)];
  const visit = (node) => {
    if (order.has(node)) return;
    order.add(node);
    strongestFirst.filter((edge) => edge.from === node).forEach((edge) => visit(edge.to));
  };
  nodes.forEach((_, index) => visit(index));
  return [...order];
}

/** Bent, so that a step and its reverse do not overlap. */
function arc(from, to) {
  const bend = { x: (from.x + to.x) / 2 + (to.y - from.y) * 0.1, y: (from.y + to.y) / 2 - (to.x - from.x) * 0.1 };
  const rim = ({ x, y, radius }, gap) => {
    const share = (radius + gap) / Math.hypot(bend.x - x, bend.y - y);
    return `${x + (bend.x - x) * share} ${y + (bend.y - y) * share}`;
  };
  return `M${rim(from, 1)}Q${bend.x} ${bend.y} ${rim(to, 6)}`;
}

function dot(name, { x, y, radius, angle }, width) {
  const side = Math.abs(Math.cos(angle)) < 0.1 ? 0 : Math.sign(Math.cos(angle));
  const room = Math.floor(([x, width / 3, width - x][side + 1] - radius - 6) / 7.3);
  const place = {
    x: x + side * (radius + 5),
    y: y + 4 + Math.sin(angle) * (side ? 8 : radius + 11),
    "text-anchor": ["end", "middle", "start"][side + 1],
  };
  return [
    svg("circle", { class: "node", cx: x, cy: y, r: radius }),
    svg("text", { class: "label", ...place }, name.length > room ? `${name.slice(0, room - 1)}…` : name),
  ];
}
