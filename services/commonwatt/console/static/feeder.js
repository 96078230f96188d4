// The network, coloured by voltage, with the largest trades across it. Shapes of one colour are
// one path, so 5,000 members cost the browser little more than 50.

import { find, html, label, least, line, most, note, plot, scale, svg } from "./draw.js";
import { clock, energy, figure } from "./words.js";

/** Below the lower limit, seven steps between the limits, and above the upper one. */
const COLOURS = [
  "#26278f", "#3566c4", "#5aa0d6", "#74c2bd", "#7fbf8e", "#c9c558", "#eeab3c", "#e8742a", "#b8171d",
];
const UNKNOWN = "#b9c3c9";
const TOLERANCE_PU = 1e-4;
const ARCS = 20;
const MARGIN = 16;

export function drawFeeder(market, slot, chosen, choose) {
  find("#feeder h2").textContent = market.grid ? "The feeder, by voltage" : "The community";
  note("feeder", describe(market.grid, slot));
  find("#feeder .legend").replaceChildren(...legend(market.grid));
  plot("feeder", (width, height) => {
    const nodes = market.grid && fit(market.grid.x, market.grid.y, width, height);
    const homes = nodes ? market.grid.member_node.map((n) => nodes[n]) : spiral(market, width, height);
    const size = Math.min(9, Math.max(2.5, 110 / Math.sqrt(homes.length)));
    return [
      nodes && cables(market.grid, nodes, slot?.voltages, size),
      arcs(market, homes, slot?.largest_trades ?? []),
      dots(homes, slot?.draw_kwh, size),
      nodes && market.grid.sources.map((node) => source(nodes[node], width)),
      market.index.has(chosen) && marker(homes[market.index.get(chosen)], chosen, width),
      pointer(market, slot, homes, width, height, choose),
    ];
  });
}

function describe(grid, slot) {
  if (!grid) return "This market has no grid model, so no voltage is checked. Each dot is a member.";
  if (!slot?.voltages) return "The cables take their colour once the meters have reported.";
  const { low_pu: low, high_pu: high } = slot.voltages;
  if (low.includes(null)) return `The power flow has no solution for what was metered at ${clock(slot)}.`;
  const side = strayed(grid, slot.voltages) ? "outside" : "within";
  return `As metered at ${clock(slot)}: ${percent(least(low), 1)} to ${percent(most(high), 1)} of ` +
    `the nominal voltage, ${side} the limits. Pick a member to see its bill.`;
}

export const strayed = (grid, { low_pu: low, high_pu: high }) =>
  least(low) < grid.v_min_pu - TOLERANCE_PU || most(high) > grid.v_max_pu + TOLERANCE_PU;

const percent = (pu, decimals = 0) => `${figure(100 * pu, decimals)}%`;

function legend(grid) {
  const key = (kind, text) => html("span", {}, html("i", { class: kind }), text);
  const keys = [key("dot home export", "exports"), key("dot home", "imports"), key("trade", "largest trades")];
  if (!grid) return keys;
  const ramp = html("i", { class: "scale", style: { background: `linear-gradient(to right, ${COLOURS})` } });
  return [html("span", {}, percent(grid.v_min_pu), ramp, percent(grid.v_max_pu)), ...keys];
}

function fit(xs, ys, width, height) {
  const x = scale(least(xs), most(xs), MARGIN, width - MARGIN);
  const y = scale(least(ys), most(ys), height - MARGIN, MARGIN + 6);
  return xs.map((value, node) => [x(value), y(ys[node])]);
}

function spiral({ members }, width, height) {
  return members.map((_, k) => {
    const [radius, angle] = [Math.sqrt((k + 0.5) / members.length), k * Math.PI * (3 - Math.sqrt(5))];
    return [
      width / 2 + (width / 2 - MARGIN) * radius * Math.cos(angle),
      height / 2 + (height / 2 - MARGIN) * radius * Math.sin(angle),
    ];
  });
}

/** By the phase that is nearest to a limit. */
function colour(grid, voltages, ends) {
  if (!voltages || voltages.low_pu[ends[0]] === null) return UNKNOWN;
  const low = least(ends.map((node) => voltages.low_pu[node]));
  const high = most(ends.map((node) => voltages.high_pu[node]));
  const worst = grid.v_max_pu - high < low - grid.v_min_pu ? high : low;
  if (worst < grid.v_min_pu - TOLERANCE_PU) return COLOURS[0];
  if (worst > grid.v_max_pu + TOLERANCE_PU) return COLOURS[8];
  return COLOURS[Math.round(scale(grid.v_min_pu, grid.v_max_pu, 1, 7)(worst))];
}

function cables(grid, nodes, voltages, size) {
  const paths = new Map();
  for (const ends of grid.edges) {
    const stroke = colour(grid, voltages, ends);
    paths.set(stroke, (paths.get(stroke) ?? "") + line(ends.map((node) => nodes[node])));
  }
  return [...paths].map(([stroke, d]) => svg("path", { d, stroke, "stroke-width": size / 1.8, class: "cable" }));
}

function arcs(market, homes, trades) {
  const known = trades.filter((t) => market.index.has(t.seller) && market.index.has(t.buyer));
  return known.slice(0, ARCS).map((trade) => {
    const [[x1, y1], [x2, y2]] = [trade.seller, trade.buyer].map((name) => homes[market.index.get(name)]);
    const bend = [(x1 + x2) / 2 + (y2 - y1) / 6, (y1 + y2) / 2 - (x2 - x1) / 6];
    const weight = 0.5 + (2 * trade.kwh) / trades[0].kwh;
    return svg("path", { d: `M${x1},${y1}Q${bend} ${x2},${y2}`, "stroke-width": weight, class: "arc" });
  });
}

function dots(homes, draws, size) {
  const paint = (points, stroke, across) =>
    svg("path", { d: points.map((p) => `${line([p])}h0`).join(""), stroke, "stroke-width": across });
  return [
    paint(homes, size > 4 ? "#1d2a33" : "#8b98a1", size > 4 ? size + 2 : size),
    size > 4 && paint(homes, "#fff", size),
    paint(homes.filter((_, k) => draws?.[k] < 0), "#f2c063", size),
  ];
}

const beside = ([x, y], text, width) => x < width / 2
  ? label(x + 12, Math.max(y - 8, 12), text, "start", "halo strong")
  : label(x - 12, Math.max(y - 8, 12), text, "end", "halo strong");

const source = ([x, y], width) => [
  svg("rect", { x: x - 6, y: y - 6, width: 12, height: 12, rx: 2, fill: "#0f3a36" }),
  beside([x, y], "Substation", width),
];

const marker = ([cx, cy], text, width) => [
  svg("circle", { cx, cy, r: 9, fill: "none", stroke: "#1d2a33", "stroke-width": 2 }),
  beside([cx, cy], text, width),
];

function pointer(market, slot, homes, width, height, choose) {
  const tip = svg("g", { "pointer-events": "none" });
  const nearest = (event) => {
    const box = event.target.getBoundingClientRect();
    const far = homes.map(([x, y]) => Math.hypot(box.x + x - event.clientX, box.y + y - event.clientY));
    return least(far) < 24 ? far.indexOf(least(far)) : -1;
  };
  const onpointermove = (event) => {
    const k = nearest(event);
    const draw = slot?.draw_kwh?.[k];
    const flow = draw === undefined ? "" : ` ${draw < 0 ? "exports" : "imports"} ${energy(Math.abs(draw))}`;
    tip.replaceChildren(...(k < 0 ? [] : marker(homes[k], market.members[k] + flow, width)));
    event.target.style.cursor = k < 0 ? "" : "pointer";
  };
  const onclick = (event) => nearest(event) >= 0 && choose(market.members[nearest(event)]);
  const onpointerleave = () => tip.replaceChildren();
  return [tip, svg("rect", { width, height, fill: "transparent", onpointermove, onpointerleave, onclick })];
}
