// Builds the page's parts and asks the admin port. Strings become text nodes, so no URL or host can become markup.

export const byId = (id) => document.getElementById(id);

export function show(id, ...children) {
  byId(id).replaceChildren(...children.flat().filter(Boolean));
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter(Boolean));
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const note = (text) => html("p", { class: "note" }, text);
export const empty = (text) => html("p", { class: "empty" }, text);
export const row = (label, value) => html("div", { class: "row" }, html("span", {}, label), html("span", {}, value));

/** Each entry is a tone and its words. */
export const legend = (...entries) =>
  html("div", { class: "legend" }, entries.map(([tone, words]) => html("span", { class: tone }, words)));

/** Each part is a tone and an amount out of `whole`. */
export function bar(whole, ...parts) {
  const pieces = parts.map(([tone, amount]) => {
    const piece = html("span", { class: tone });
    piece.style.width = `${whole ? (100 * amount) / whole : 0}%`;
    return piece;
  });
  return html("div", { class: "bar" }, pieces);
}

export const meter = (label, value, whole, ...parts) => html("div", {}, row(label, value), bar(whole, ...parts));

/** Posts `body` if there is one. Throws the proxy's own words when it refuses. */
export async function ask(path, body) {
  // `fetch` refuses a relative URL on a page whose own address holds a password.
  const url = new URL(path, location.origin + location.pathname);
  const post = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(url, { ...post, signal: AbortSignal.timeout(15_000) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
