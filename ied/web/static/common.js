// What the page and the report share. Text reaches the document only as text nodes.
"use strict";

const INK = "#14202e", SOFT = "#5b6b7e", RULE = "#e1e6ed", ACCENT = "#1f6feb";
const TONES = { good: "#13794a", warn: "#d08700", bad: "#c8281e", "": SOFT };
const CONDUCTOR_COLOURS = ["#d9590b", "#1f6feb", "#7a4fd1"];
const PLOT_OPTIONS = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
};

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return put(element, children);
}

/** Replaces the children. Lists are flattened, and what is false or null is left out. */
function put(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

/** h("div.card.pad", {id: "x"}, children...); the attributes may be left out. */
function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  return fill(document.createElement(tag), { class: classes.filter(Boolean).join(" ") || null, ...attributes }, rest);
}

const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const pill = (text, tone = "") => h(`span.pill.${tone}`, text);
const empty = (text) => h("p.empty", text);
const card = (title, body, ...tools) => h("section.card", h("div.head.row", h("h2.grow", title), tools), body);
const tile = (title, value, unit, note) =>
  h("div.tile", h("h2", title), h("b", value, unit && h("small", unit)), h("span.soft.small", note));

function table(heads, rows, nothing = "None") {
  if (!rows.length) return empty(nothing);
  const body = rows.map((row) => h("tr", row.map((cell) => h("td", cell))));
  return h("table", h("thead", h("tr", heads.map((head) => h("th", head)))), h("tbody", body));
}

const fixed = (value, digits = 0) =>
  value == null
    ? "–"
    : value
        .toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits })
        .replace(/^-(?=[0.]*$)/, "")
        .replace("-", "−")
        .replaceAll(",", "\u202f");
const brief = (value) => (typeof value === "number" ? String(Number(value.toPrecision(4))) : JSON.stringify(value));
const when = (stamp, digits = 3) => stamp.slice(0, digits ? 20 + digits : 19).replace("T", " ");
const words = (name) => name.replaceAll("_", " ").replace(/\bcrcc\b/, "CRCC").replace(/^./, (c) => c.toUpperCase());
const sign = (conductor) => conductor.replace("-", "−").toUpperCase();
const poles = (list) =>
  `${list.map(sign).join(", ").replace(/, (?!.*,)/, " and ")} ${/\w/.test(list[0]) ? "phase" : "pole"}${list.length > 1 ? "s" : ""}`;
/** Plotly reads its labels as a kind of HTML. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

const UNITS = {
  pu_per_ms2: "pu/ms²", pu_per_ms: "pu/ms", pu_ms: "pu·ms", pu: "pu", ms: "ms", us: "µs", s: "s", km: "km", ohm: "Ω", hz: "Hz",
  kv: "kV", ka: "kA", deg: "°",
};

/** A name carries its unit: "hold_ms" gives ["Hold", "ms"]. */
function nameAndUnit(name) {
  const suffix = Object.keys(UNITS).find((unit) => name.endsWith(`_${unit}`));
  return suffix ? [words(name.slice(0, -suffix.length - 1)), UNITS[suffix]] : [words(name), ""];
}

function toneOf(word) {
  if (["trip", "lockout", "locked_out", "operated", "fault", "intrusion"].includes(word)) return "bad";
  if (["in_service", "reclaim", "reclose", "located"].includes(word)) return "good";
  return ["started", "deionising", "synchronising", "restarting", "alarm", "transient"].includes(word) ? "warn" : "";
}

const plotLayout = (layout) => ({
  font: { family: getComputedStyle(document.documentElement).fontFamily, size: 11, color: SOFT },
  margin: { l: 64, r: 20, t: 24, b: 46 },
  showlegend: false,
  ...layout,
});
const axis = (title, more) => ({
  title: { text: title, standoff: 8 }, gridcolor: "#edf0f5", zeroline: false, linecolor: RULE, ...more,
});

/** The line from A to B. A mark has `km` from A, a `label`, and perhaps `conductors`, `doubt_km` or `minor`. */
function lineDiagram(line, { marks = [], here = [], states = {} }) {
  const left = 96, right = 1104, top = 46, count = line.conductors.length, bottom = top + 24 * (count - 1);
  const x = (km) => left + ((right - left) * Math.min(Math.max(km, 0), line.length_km)) / line.length_km;
  const y = (conductor) => top + 24 * line.conductors.indexOf(conductor);
  const band = (from, to, colour, title) =>
    svg("rect", { x: x(from), width: x(to) - x(from), y: top - 12, height: bottom - top + 24, fill: colour },
      svg("title", {}, title));
  const parts = (line.stretches ?? []).map((s) => band(s.from_km, s.to_km, "#ffefcc", s.name));

  let km = 0;
  for (const section of line.sections) {
    const from = x(km), to = x((km += section.length_km)), cable = section.kind === "cable";
    const towers = cable ? 0 : Math.round((to - from) / 56);
    for (let k = 0; k < towers; k++) {
      const d = `M${from + ((k + 0.5) * (to - from)) / towers} ${top - 12}l-6 ${bottom - top + 28}h12z`;
      parts.push(svg("path", { d, fill: "none", stroke: "#d3dae4" }));
    }
    line.conductors.forEach((conductor, k) => {
      const out = states[conductor] && toneOf(states[conductor]) !== "good";
      parts.push(svg("path", {
        d: `M${from} ${y(conductor)}H${to}`, stroke: out ? "#9aa7b6" : CONDUCTOR_COLOURS[k],
        "stroke-width": cable ? 6 : 2.5, "stroke-dasharray": out ? "7 6" : null,
      }));
    });
  }
  const power = 10 ** Math.floor(Math.log10(line.length_km / 5));
  const step = [1, 2, 5, 10].map((k) => k * power).find((size) => line.length_km / size <= 10);
  for (let k = 0; k * step < line.length_km - step / 2; k++) {
    parts.push(svg("text", { x: x(k * step), y: bottom + 34 }, fixed(k * step, step < 1 ? 2 : 0)));
  }
  parts.push(svg("text", { x: right, y: bottom + 34 }, `${fixed(line.length_km, line.length_km < 100 ? 1 : 0)} km`));
  for (const [end, at, labels] of [["A", 20, left - 14], ["B", right + 28, right + 14]]) {
    const own = here.includes(end);
    parts.push(
      svg("rect", { x: at, y: top - 14, width: 48, height: bottom - top + 28, rx: 8, fill: own ? INK : "#eaeef4" }),
      svg("text", { x: at + 24, y: (top + bottom) / 2 + 6, style: `font-size:17px;fill:${own ? "#fff" : SOFT}` }, end),
      line.conductors.map((c) => svg("text", { x: labels, y: y(c) + 4, class: "strong" }, sign(c))),
    );
  }
  for (const { km, label, conductors = [], doubt_km = 0, minor } of marks) {
    const stroke = minor ? TONES.warn : TONES.bad;
    parts.push(
      band(km - doubt_km, km + doubt_km, "#c8281e22", label),
      svg("path", { d: `M${x(km)} ${minor ? top - 12 : 26}V${bottom + 14}`, stroke, "stroke-width": 1.5 },
        svg("title", {}, label)),
      !minor && svg("text", { x: Math.min(Math.max(x(km), 150), 1050), y: 19, class: "strong bad" }, label),
      conductors.map((c) => [
        svg("circle", { cx: x(km), cy: y(c), r: 11, fill: stroke, stroke: "#fff", "stroke-width": 2 }),
        svg("path", { d: `M${x(km) + 2} ${y(c) - 7}l-6 8h3.5l-1.5 6 6-8h-3.5z`, fill: "#fff" }),
      ]),
    );
  }
  const label = `The line from A to B. ${marks.slice(0, 3).map((mark) => mark.label).join(". ")}`;
  return svg("svg", { class: "line", viewBox: `0 0 1200 ${bottom + 46}`, role: "img", "aria-label": label }, parts);
}

const fromA = (line, end, km) => (end === "A" ? km : line.length_km - km);
