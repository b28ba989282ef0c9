// Draws the running totals of /api/history as ratios and rates.

import { percent, size } from "./format.js";
import { byId, empty, legend, show, svg } from "./page.js";

const [HEIGHT, LEFT, TOP, BOTTOM] = [180, 74, 8, 24];

export function showCharts(points) {
  const steps = points.slice(1).map((point, index) => {
    const grown = Object.entries(point).map(([name, total]) => [name, total - points[index][name]]);
    return { ...Object.fromEntries(grown), at: point.time_ms };
  // The last step may have only just begun, and its rates would jump about.
  }).filter((step) => step.time_ms >= 2000);
  const ratio = (part, whole) => steps.map((step) => (step[whole] ? step[part] / step[whole] : null));
  const rate = (name) => steps.map((step) => (1000 * step[name]) / step.time_ms);
  const times = steps.map((step) => step.at);

  chart("ratio-chart", times, 1, (value) => percent(value, 1, 0), [
    { name: "Requests", tone: "teal", values: ratio("hits", "requests") },
    { name: "Bytes", tone: "blue", values: ratio("hit_bytes", "bytes") },
  ]);
  const traffic = [
    { name: "To clients", tone: "teal", values: rate("bytes") },
    { name: "From origins", tone: "amber", values: rate("origin_bytes") },
    { name: "Tunnelled", tone: "blue", values: rate("tunnel_bytes") },
  ];
  const peak = Math.max(1024, ...traffic.flatMap((series) => series.values));
  const notch = 2 ** Math.floor(Math.log2(peak) - 1);
  chart("traffic-chart", times, Math.ceil(peak / notch) * notch, (value) => `${size(value)}/s`, traffic);
}

function chart(id, times, top, describe, lines) {
  if (times.length < 2) return show(id, empty("The first points take a few seconds."));
  const [width, span] = [Math.max(240, byId(id).clientWidth), times.at(-1) - times[0]];
  const x = (time) => LEFT + ((width - LEFT - 2) * (time - times[0])) / span;
  const y = (value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top);
  const clock = (time) => new Date(time).toLocaleTimeString([], { timeStyle: span < 600_000 ? "medium" : "short", hour12: false });

  const levels = [0, 0.25, 0.5, 0.75, 1].flatMap((share) => [
    svg("path", { class: "grid", d: `M${LEFT} ${y(share * top)}H${width}` }),
    svg("text", { x: LEFT - 8, y: y(share * top) + 4, "text-anchor": "end" }, describe(share * top)),
  ]);
  const ticks = ["start", "middle", "end"].map((anchor, index) => {
    const time = times[0] + (span * index) / 2;
    return svg("text", { x: x(time), y: HEIGHT - 7, "text-anchor": anchor }, clock(time));
  });
  const curves = lines.flatMap(({ tone, values }) => runs(times, values).map((run) => {
    const d = `M${run.map(([time, value]) => `${x(time)} ${y(value)}`).join("L")}h0`;
    return svg("g", { class: tone },
      svg("path", { class: "area", d: `${d}V${y(0)}H${x(run[0][0])}Z` }),
      svg("path", { class: "curve", d }));
  }));
  const slot = (width - LEFT) / (times.length - 1);
  const moments = times.map((time, index) => {
    const readings = lines.map(({ name, values }) => `${name}: ${values[index] === null ? "none" : describe(values[index])}`);
    const place = { class: "moment", x: x(time) - slot / 2, y: TOP, width: slot, height: HEIGHT - TOP - BOTTOM };
    return svg("rect", place, svg("title", {}, [clock(time), ...readings].join("\n")));
  });
  const frame = { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": lines.map((line) => line.name).join(", ") };
  show(id, svg("svg", frame, levels, ticks, curves, moments), legend(...lines.map(({ tone, name }) => [tone, name])));
}

/** A time without requests has no ratio, so the line breaks there. */
function runs(times, values) {
  const found = [[]];
  values.forEach((value, index) => (value === null ? found.push([]) : found.at(-1).push([times[index], value])));
  return found.filter((run) => run.length);
}
