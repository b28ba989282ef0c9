// Shows the `link` of /api/stats.

import { count, rate, size } from "./format.js";
import { bar, empty, html, meter, note, row } from "./page.js";

export function link({ link, prefetch }) {
  const { setting, bits_per_second: capacity, used_bits_per_second: used } = link;
  const how = ["auto", "off"].includes(setting) ? "measured" : "set";
  const pacing = setting === "off" ? "off" : link.is_pacing ? "holding downloads back" : "not needed now";
  return [
    capacity ? meter("In use", `${rate(used)} of ${rate(capacity)}, ${how}`, Math.max(used, capacity), ["blue", used]) : row("In use", rate(used)),
    capacity || setting === "off" ? [] : note("Its rate shows once downloads have filled it, or when link.rate is set."),
    row("Queueing delay", `${count(link.queue_delay_ms)} ms`),
    row("Pacing", pacing),
    row("Received", size(link.bytes)),
    row("Fetched and not read", `${size(link.unread_bytes)}, and ${size(prefetch.wasted_bytes)} prefetched`),
  ].flat();
}

export function linkUsers({ users }) {
  if (!users.length) return empty("Nobody. Hits and origins on the LAN do not use the link.");
  const line = ({ client, host, bits_per_second, connections, tunnels, prefetches }) => html("tr", {},
    html("td", {}, client ? `${client} from ${host}` : "A client that is not logged", bar(users[0].bits_per_second, ["blue", bits_per_second])),
    [count(connections), count(tunnels), count(prefetches), rate(bits_per_second)].map((text) => html("td", {}, text)));
  const headings = ["Client", "Connections", "Tunnels", "Prefetches", "Rate"].map((text) => html("th", {}, text));
  return html("table", { class: "link-users" }, html("tr", {}, headings), users.map(line));
}
