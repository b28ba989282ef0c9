// Shows /api/usage for a period: who used the link, what was blocked, which sites fail, and what was saved.

import { count, counted, percent, size } from "./format.js";
import { ask, bar, byId, empty, html, show } from "./page.js";

const SHOWN = 12;
const DAYS_SHOWN = 31;
const DAY_MS = 86_400_000;

const blocked = (row) => row.denied - row.password_prompts;
// Each column is a heading, a row's amount, and how to write that. The first ranks the rows.
const TRAFFIC = [["Fetched", (row) => row.origin_bytes, size], ["Sent", (row) => row.bytes, size], ["Requests", (row) => row.requests, count]];
const BLOCKED = [["Blocked", blocked, count]];
const FAILED = [["Failed", (row) => row.failed, count], ["Of", (row) => row.requests, count]];

const CARDS = [
  { id: "clients", title: "Who used the link", by: "client", order: "origin_bytes", columns: TRAFFIC },
  { id: "users", title: "Signed-in users", by: "user", order: "origin_bytes", columns: TRAFFIC },
  { id: "sites", title: "Sites", by: "host", order: "origin_bytes", columns: TRAFFIC },
  { id: "blocked-sites", title: "What was blocked", by: "host", order: "denied", columns: BLOCKED },
  { id: "blocked-clients", title: "Who was blocked", by: "client", order: "denied", columns: BLOCKED },
  { id: "failing", title: "Sites that are failing", by: "host", order: "failed", columns: FAILED },
];

/** The first and last day. Weeks begin on Monday. */
export function period(name, today) {
  const now = new Date(today);
  const ago = (days) => new Date(now - days * DAY_MS);
  const month = (offset, day) => new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() + offset, day));
  const sinceMonday = (now.getUTCDay() + 6) % 7;
  const ends = {
    "today": [now, now],
    "seven-days": [ago(6), now],
    "last-week": [ago(sinceMonday + 7), ago(sinceMonday + 1)],
    "this-month": [month(0, 1), now],
    "last-month": [month(-1, 1), month(0, 0)],
  }[name];
  return ends ? ends.map((date) => date.toISOString().slice(0, 10)) : ["", ""];
}

function showCard({ id, title, by, columns }, path, rows) {
  const [, rank] = columns[0];
  const used = rows.filter((row) => (by !== "user" || row.name !== "-") && (columns === TRAFFIC ? row.requests || rank(row) : rank(row)));
  const most = Math.max(...used.map(rank));
  const line = (row) => html("tr", {},
    html("td", { title: row.name }, row.name, bar(most, [columns === TRAFFIC ? "blue" : "red", rank(row)])),
    columns.map(([, amount, write]) => html("td", {}, write(amount(row)))));
  const headings = [by[0].toUpperCase() + by.slice(1), ...columns.map(([heading]) => heading)];
  show(id,
    html("div", { class: "title" }, html("h2", {}, title), html("a", { href: `${path}&format=csv` }, "CSV")),
    used.length
      ? html("table", { class: "even" }, html("tr", {}, headings.map((text) => html("th", {}, text))), used.map(line))
      : empty("None in this period."));
}

function showTotals(days) {
  const sum = (amount) => days.reduce((total, day) => total + amount(day), 0);
  const [sent, fetched] = [sum((day) => day.bytes), sum((day) => day.origin_bytes)];
  show("sent", size(sent));
  show("sent-detail", `in ${counted(sum((day) => day.requests), "request")}`);
  show("fetched", size(fetched));
  show("saved", size(sent - fetched));
  show("saved-detail", `${percent(sent - fetched, sent)} of what was sent`);
  show("blocked-count", count(sum(blocked)));
}

async function refresh() {
  const chosen = byId("period").value;
  try {
    const [from, to] = period(chosen, (await ask("api/stats")).today);
    const path = (by) => `api/usage?by=${by}&from=${from}&to=${to}`;
    const ranked = ({ by, order }) => `${path(by)}&order=${order}`;
    const [days, ...lists] = await Promise.all([ask(path("day")), ...CARDS.map((card) => ask(`${ranked(card)}&limit=${SHOWN}`))]);
    if (byId("period").value !== chosen) return;
    showTotals(days);
    showCard({ id: "days", title: "By day", by: "day", columns: TRAFFIC }, path("day"), days.slice(-DAYS_SHOWN).reverse());
    CARDS.forEach((card, index) => showCard(card, ranked(card), lists[index]));
    show("about", from === to ? from : `${from} to ${to}`);
  } catch (error) {
    show("about", `No answer: ${error.message}`);
  }
}

byId("period").addEventListener("change", refresh);
refresh();
