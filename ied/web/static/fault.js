// The view of one fault: what happened, where, and why each element did what it did.
"use strict";

const METHODS = { double_ended: "both ends", single_ended: "its reflections", ringing: "its ringing" };
const BY_IMPEDANCE = { double_ended: "the impedance from both ends", single_ended: "the impedance from this end" };
const methodOf = (place) => (place.by === "impedance" ? BY_IMPEDANCE : METHODS)[place.method] ?? words(place.method);
const MOST_ROWS = 300;

function showFault(root, view, ...tools) {
  // An end that the user has given has only its waveforms.
  const { line } = view, ends = view.ends.filter((end) => !end.given);
  const first = ends.find((end) => end.fault?.trip) ?? ends.find((end) => end.fault);
  const placed = ends.find((end) => end.fault?.locations.length);
  const place = placed?.fault.locations[0];
  const what = first?.fault.faulted.length ? `Fault on the ${poles(first.fault.faulted)}` : "A wave";
  const title = first
    ? `${what}${first.fault.busbar ? " of the busbar" : ""}${place ? `, ${fixed(place.km, 2)} km from ${placed.end}` : ""}`
    : "No fault on the line";
  const plot = h("div", { id: "plot" });
  const zoom = (label, range) =>
    h("button", { onclick: () => Plotly.relayout(plot, range ? { "xaxis.range": [...range] } : { "xaxis.autorange": true }) }, label);
  const began = Math.min(view.lattice?.began_ms ?? 0, 0);
  const ranges = {
    front: [-0.3, Math.max(first?.fault.trip_ms ?? 0, 1) + 0.5],
    reflections: [began - view.span_ms * 0.04, view.span_ms * 1.1],
    cycles: [-1e3 / line.frequency_hz, Math.max(first?.fault.trip_ms ?? 0, 0) + 4e3 / line.frequency_hz],
  };
  // On AC, a fault that the waves did not place is read from its cycles.
  const opening = line.system === "ac" && place?.by !== "waves" ? ranges.cycles : ranges.reflections;
  const diagram = lineDiagram(line, { here: ends.map((end) => end.end), marks: placed ? faultMarks(line, placed) : [] });
  put(root, h("div.stack",
    h("div.row",
      h("div.grow",
        h("div.row", h("h1", title), first && outcome(first)),
        h("p.soft", `${when(view.zero, 6)} UTC · ${line.name} · ${fixed(line.rated_kv)} kV · ${fixed(line.length_km)} km`)),
      tools),
    (view.warnings ?? []).map((warning) => h("p.card.pad", pill("Warning", "warn"), " ", warning)),
    first?.fault.overruled && h("p.card.pad", `The busbar unit did not give the relay's trip, since ${first.fault.overruled}.`),
    ends.map((end) => faultTiles(end, ends.length > 1 ? ` at ${end.end}` : "")),
    h("section.card", diagram),
    card("Waveforms, lattice and timeline", plot,
      zoom("Front", ranges.front), zoom("Reflections", ranges.reflections),
      line.system === "ac" && zoom("Cycles", ranges.cycles), zoom("Whole record")),
    placed && card("Location by each method", locationTable(ends)),
    card("What each element found", findingTable(ends))));
  drawFault(plot, view, [...opening]);
}

/** How the sequence on the faulted pole ended, as far as the record goes. */
function outcome({ fault, events }) {
  if (!fault.trip) return pill(fault.overruled ? "Overruled" : fault.operated.length ? "Alarm only" : "No verdict", "warn");
  const states = events.filter((e) => e.type === "progress" && e.ms >= fault.trip_ms && fault.faulted.includes(e.data.pole));
  const last = states.find((e) => ["reclaim", "locked_out"].includes(e.data.state))?.data.state;
  const then = { reclaim: pill("Back in service", "good"), locked_out: pill("Locked out", "bad") }[last];
  return [pill("Tripped", "bad"), then];
}

function faultTiles({ end, fault, events }, at) {
  if (!fault) return h("div.tiles", tile(`Decision${at}`, "No trip", null, "no element operated"));
  const place = fault.locations[0], timed = fault.trip && fault.arrival;
  const order = !fault.busbar && events.find((event) => event.type === "order" && event.time === fault.trip_time);
  const confirmed = place?.method === "double_ended" && fault.confirmed ? ", confirmed" : "";
  return h("div.tiles",
    place
      ? tile(`Distance from ${end}`, fixed(place.km, 2), `± ${fixed(place.uncertainty_km, 2)} km`,
        `by ${methodOf(place)}${confirmed}${place.tower ? `, tower ${place.tower}` : ""}`)
      : tile(`Distance from ${end}`, "–", null, fault.busbar ? "on the busbar" : "not located"),
    tile(`Trip time${at}`, timed ? fixed(fault.trip_ms - fault.arrival_ms, 2) : "–", timed && "ms",
      timed ? "after the first wave" : fault.trip ? "tripped with no wave seen here" : "no trip"),
    tile(`${order ? "Tripped by" : "First element"}${at}`, words(order?.data?.reason ?? fault.operated[0] ?? "–"), null,
      fault.operated.length > 1 ? `and ${fault.operated.length - 1} more operated` : "no other operated"),
    tile("Fault resistance", fixed(fault.resistance_ohm), fault.resistance_ohm != null && "Ω",
      fault.resistance_ohm == null ? "not estimated" : "estimated"));
}

function faultMarks(line, { end, fault }) {
  const [best] = fault.locations, km = fromA(line, end, best.km);
  const others = best.candidates.slice(1).map(([other, weight]) => ({
    km: fromA(line, end, other), minor: true, label: `or here, weight ${fixed(100 * weight)} %`,
  }));
  const label = `${fixed(km, 2)} km from A${best.tower ? ` · tower ${best.tower}` : ""}`;
  return [...others, { km, label, conductors: fault.faulted, doubt_km: best.uncertainty_km }];
}

function locationTable(ends) {
  const rows = ends.flatMap(({ end, fault }) => (fault?.locations ?? []).map((place) => [
    `${words(place.method)}${place.by === "impedance" ? ", by impedance" : ""}`, `${fixed(place.km, 3)} km from ${end}`, `± ${fixed(place.uncertainty_km, 2)} km`, place.tower ?? "–",
    place.candidates.slice(1).map(([km, weight]) => `${fixed(km, 1)} km (${fixed(100 * weight)} %)`).join(", ") || "–",
  ]));
  return table(["Method", "Distance", "Uncertainty", "Nearest tower", "Other candidates"], rows);
}

/** Each event as [who, what, why]. */
function reading({ type, data }) {
  if (type === "finding") return [words(data.element), data.outcome, data.why];
  if (type === "order") {
    const level = data.voltage_pu ? ` at ${fixed(100 * data.voltage_pu)} %` : "";
    return ["Orders", data.kind, `${poles(data.poles)}${level}: ${data.reason}`];
  }
  return ["Sequence", data.state, `${poles([data.pole])}: ${data.why}`];
}

function findingTable(ends) {
  const events = ends.flatMap((end) => end.events.map((event) => [end.end, event])).sort((a, b) => a[1].ms - b[1].ms);
  const rows = events.slice(0, MOST_ROWS).map(([end, event]) => {
    const [who, what, why] = reading(event), values = event.data.values ?? {};
    const shown = Object.entries(values).filter(([name]) => !name.endsWith("_limit")).map(([name, value]) => {
      const [label, unit] = nameAndUnit(name), limit = values[`${name}_limit`];
      return h("span.value", `${label} `, h("b", brief(value)), ` ${unit}`, limit != null && ` (limit ${brief(limit)})`);
    });
    return [fixed(event.ms, 3), h("span.nowrap", `${end} · ${who}`), pill(words(what), toneOf(what)), why, shown];
  });
  const more = events.length > MOST_ROWS && empty(`and ${events.length - MOST_ROWS} more`);
  return [table(["ms", "Element", "Outcome", "Why", "Values"], rows), more];
}

/** Panels over one time axis, so that each reflection stands under the step that it makes. */
function drawFault(plot, { line, ends, lattice }, range) {
  const panels = [], several = ends.length > 1;
  for (const [letter, title, unit] of [["V", "Voltage", "kV"], ["I", "Current", "kA"]]) {
    const traces = ends.flatMap(({ end, waves }, e) =>
      Object.entries(waves ?? {}).filter(([name]) => name[0] === letter).map(([, wave], k) => {
        const name = `${poles([line.conductors[k]])}${several ? ` at ${end}` : ""}`;
        return {
          x: wave.ms, y: wave.values, mode: "lines", name, legendgroup: name, showlegend: letter === "V",
          line: { color: CONDUCTOR_COLOURS[k], width: 1.4 }, opacity: e ? 0.4 : 1,
          hovertemplate: `%{y:.5g} ${unit} at %{x:.3f} ms`,
        };
      }));
    if (traces.length) panels.push({ traces, height: 140, axis: axis(`${title}, ${unit}`) });
  }
  if (lattice) {
    const traces = lattice.rays.map((ray) => ({
      x: ray.ms, y: ray.km, mode: "lines", opacity: 0.72 ** ray.generation,
      line: { color: ray.generation ? INK : TONES.bad, width: ray.generation ? 1.1 : 2 },
      hovertemplate: "%{y:.1f} km at %{x:.3f} ms<extra></extra>",
    }));
    const ticks = [0, lattice.km, line.length_km], clear = Math.abs(lattice.km / line.length_km - 0.5) < 0.42;
    const more = { tickvals: ticks, ticktext: ["A", clear ? `${fixed(lattice.km)} km` : "", "B"], gridcolor: "#c6cfdb" };
    panels.push({ traces, height: 150, axis: axis("Lattice", { ...more, range: [-0.04, 1.04].map((k) => k * line.length_km) }) });
  }
  const points = ends.flatMap(({ end, events }) => events.map((event) => {
    const [who, what, why] = reading(event);
    return { ms: event.ms, lane: several ? `${end} · ${who}` : who, what, why, last: event.type !== "finding" };
  }));
  const lanes = [...new Set(points.toSorted((a, b) => a.last - b.last).map((point) => point.lane))];
  const timeline = [...new Set(points.map((point) => point.what))].map((what) => {
    const own = points.filter((point) => point.what === what), tone = toneOf(what);
    const symbol = ["trip", "reclose", "lockout"].includes(what) ? "diamond" : tone ? "circle" : "circle-open";
    return {
      x: own.map((p) => p.ms), y: own.map((p) => lanes.indexOf(p.lane)), text: own.map((p) => literal(p.why)),
      mode: "markers", name: words(what), marker: { color: TONES[tone], symbol, size: 9 },
      showlegend: ["started", "operated", "restrained", "located", "trip", "reclose"].includes(what),
      hovertemplate: "%{x:.3f} ms: %{text}",
    };
  });
  const named = { tickvals: lanes.map((_, k) => k), ticktext: lanes, range: [lanes.length - 0.4, -0.6], fixedrange: true, automargin: true };
  panels.push({ traces: timeline, height: 16 * lanes.length + 16, axis: axis("", named) });

  const gap = 18, total = panels.reduce((sum, panel) => sum + panel.height + gap, -gap);
  const layout = plotLayout({
    height: total + 86, margin: { l: 132, r: 20, t: 40, b: 46 }, hovermode: "closest", showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: axis(`ms from ${ends.some(({ fault }) => fault?.arrival) ? "the first wave" : "the time above"}`, { range, anchor: "free", position: 0, showspikes: true, spikemode: "across", spikethickness: 1 }),
    shapes: ends.filter(({ fault }) => fault?.trip).map(({ fault }) => ({
      type: "line", x0: fault.trip_ms, x1: fault.trip_ms, yref: "paper", y0: 0, y1: 1, layer: "below",
      line: { color: TONES.bad, width: 1, dash: "dot" },
    })),
  });
  let top = total;
  const traces = panels.flatMap((panel, k) => {
    const number = k ? k + 1 : "";
    layout[`yaxis${number}`] = { ...panel.axis, domain: [(top - panel.height) / total, top / total] };
    top -= panel.height + gap;
    return panel.traces.map((trace) => ({ showlegend: false, ...trace, yaxis: `y${number}` }));
  });
  Plotly.newPlot(plot, traces, layout, PLOT_OPTIONS);
  if (!ends.some((end) => end.waves && !end.given)) plot.before(empty("There is no record of this fault: it is not yet written, or no longer kept."));
}
