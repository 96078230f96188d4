// Elements and axes. Text only ever enters the page as text nodes, so a name cannot be markup.

const CLUSTER_COLOURS = [
  "#0d7561", "#d98a00", "#3b6fb6", "#b5498a", "#7a9a2e", "#7558b0", "#c4552d", "#2a9fb0",
];

export const find = (selector) => document.querySelector(selector);
export const clusterColour = (cluster) => CLUSTER_COLOURS[Math.max(cluster, 0) % 8];
export const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
export const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
export const sum = (values) => values.reduce((a, b) => a + b, 0);
export const line = (points) => `M${points.map((p) => p.map((v) => v.toFixed(1))).join("L")}`;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const label = (x, y, text, anchor = "start", kind = "") =>
  svg("text", { x, y, "text-anchor": anchor, class: kind }, text);

export function note(card, text) {
  const place = find(`#${card} .note`);
  if (place.textContent !== text) place.textContent = text;
}

/** Replace a card's picture with what `paint(width, height)` gives, or with nothing. */
export function plot(card, paint) {
  const box = find(`#${card} .plot`);
  if (!paint) return box.replaceChildren();
  const name = find(`#${card} h2`).textContent;
  const shapes = paint(box.clientWidth, box.clientHeight);
  box.replaceChildren(svg("svg", { role: "img", "aria-label": name }, shapes));
}

export const scale = (low, high, from, to) => (value) =>
  high === low ? (from + to) / 2 : from + ((value - low) / (high - low)) * (to - from);

/** A dashed level across a chart, named above its right end. */
export const level = (y, width, text, kind = "") => [
  svg("path", { d: line([[0, y], [width, y]]), class: `bound ${kind}` }),
  label(width, y - 5, text, "end", `halo ${kind}`),
];

/** Whether `key` is new to this card: a line is drawn slowly once, not at every repaint. */
const seen = new Map();
export function isFresh(card, key) {
  const fresh = seen.get(card) !== key;
  seen.set(card, key);
  return fresh;
}
