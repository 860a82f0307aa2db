// What has happened: faults, the line monitor and the sequence of events.
"use strict";

const PAGE = 100, UPLOAD_MIB = 16;
const EVENT_TYPES = ["fault", "order", "finding", "progress", "transient", "record", "alarm", "audit", "intrusion"];

const verdict = (fault) =>
  pill(`${fault.trip ? "Trip" : fault.overruled ? "Overruled" : "Alarm"}, ${poles(fault.faulted)}`, fault.trip ? "bad" : "warn");
const distance = (fault) => (fault.locations.length ? `${fixed(fault.locations[0].km, 2)} km` : fault.busbar ? "on the busbar" : "not located");
const saver = (label, route, query, kind = "") =>
  h(`button.${kind}`, { onclick: () => attempt(() => download(route, query)) }, label);

/** Keeps a list up to date, with a button for more of it. */
function growing(root, route, query, draw) {
  let limit = PAGE;
  async function refresh() {
    const items = await get(route, { ...query(), limit });
    const more = () => attempt(() => refresh((limit = Math.min(4 * limit, 10000))));
    put(root, draw(items), items.length === limit && limit < 10000 && h("p.pad", h("button", { onclick: more }, "Show more")));
    return items;
  }
  return refresh;
}

async function faultsPage(root, id) {
  const list = h("div.list"), view = h("div"), query = { terminal: app.bay.name };
  let chosen = Number(id), shown, drawn, far;
  put(root, h("div.split", card("Faults", list, saver("CSV", "faults", { ...query, format: "csv", limit: 10000 }, "link")), view));
  const refresh = growing(list, "faults", () => query, (faults) => {
    chosen ||= faults[0]?.id;
    return faults.map((fault) => h("a", { href: `#faults/${fault.id}`, "aria-current": fault.id === chosen && "true" },
      h("div.row", h("b", distance(fault)), verdict(fault)), h("span.soft.small", when(fault.time))));
  });
  function draw() {
    const { record } = drawn.ends[0].fault;
    const add = () => attempt(async () => draw((far = (await farEnd(chosen)) ?? far)));
    const both = far && { ends: [...drawn.ends, { ...far, events: [], given: true }], warnings: far.warnings };
    showFault(clear(view), { ...drawn, ...both },
      h("button", { onclick: add }, "Add the far end"), record && saver("Download COMTRADE", `records/${record}`));
  }
  return {
    async onEvents() {
      await refresh();
      if (!chosen) return put(view, h("section.card", empty("No fault has been seen.")));
      // It is drawn again only when more is known, which leaves the user's zoom alone.
      const state = JSON.stringify(await get(`faults/${chosen}`));
      if (state === shown) return;
      drawn = await get(`faults/${chosen}/view`);
      shown = state;
      draw();
    },
  };
}

/** Asks for the far end's record of a fault, and has the station read it. */
async function farEnd(id) {
  if (!sessionStorage.getItem("token")) throw new Error("Sign in first: the station reads files only for a user with a token.");
  const field = (label, attributes) => h("input", { "aria-label": label, ...attributes });
  const picker = field("Files", { type: "file", multiple: true, required: true });
  const map = field("Map", { placeholder: "Channels, if their names do not say: IP=-IDL, VP=#3" });
  const stream = field("Stream", { placeholder: "Stream, if a capture has several" });
  const help = `The far station's zip file, a .cfg with its .dat, or any other record, of up to ${UPLOAD_MIB} MiB. It is not kept.`;
  if (!(await confirmed("The far end's record", [h("p.soft", help), picker, map, stream], "Show"))) return null;
  const picked = [...picker.files];
  if (picked.reduce((sum, file) => sum + file.size, 0) > UPLOAD_MIB * 2 ** 20) throw new Error(`The files are over ${UPLOAD_MIB} MiB.`);
  const inBase64 = (file) => new Promise((resolve, reject) => Object.assign(new FileReader(), {
    onload: ({ target }) => resolve([file.name, target.result.slice(target.result.lastIndexOf(",") + 1)]),
    onerror: ({ target }) => reject(target.error),
  }).readAsDataURL(file));
  toast("Reading the record…");
  const files = Object.fromEntries(await Promise.all(picked.map(inBase64)));
  return send("POST", `faults/${id}/far-end`, { files, map: map.value, stream: stream.value });
}

async function monitorPage(root) {
  const bay = app.bay, tiles = h("div.tiles"), diagram = h("section.card"), plot = h("div"), list = h("div");
  put(root, h("div.stack",
    h("div", h("h1", "Line monitor"), h("p.soft", "Events on the line that did not trip. Where they gather, look at the insulators.")),
    tiles, diagram, card("Count along the line", plot), card("Latest", list)));
  return {
    async onEvents() {
      const { counts, stretch_km, transients } = await get("monitor", { terminal: bay.name });
      const most = Math.max(...counts), worst = counts.indexOf(most), [latest] = transients;
      put(tiles,
        tile("Transients", fixed(transients.length), null, latest ? `since ${when(transients.at(-1).time, 0)}` : "none so far"),
        tile("Busiest stretch", most ? `${fixed(worst * stretch_km)}–${fixed((worst + 1) * stretch_km)}` : "–", most > 0 && "km",
          `${most} there, counted from ${bay.end}`),
        tile("Latest", fixed(latest?.km, 2), latest && "km", latest ? when(latest.time) : "none so far"));
      const marks = transients.slice(0, 500).map((t) => ({ km: fromA(bay, bay.end, t.km), minor: true, label: when(t.time) }));
      put(diagram, lineDiagram({ ...bay.line, ...bay }, { here: [bay.end], marks }));
      const bars = {
        type: "bar", x: counts.map((_, k) => (k + 0.5) * stretch_km), y: counts, width: 0.85 * stretch_km,
        marker: { color: TONES.warn }, hovertemplate: "%{y} near %{x:.0f} km<extra></extra>",
      };
      // End A stays on the left, as in the diagram.
      const range = bay.end === "A" ? [0, bay.length_km] : [bay.length_km, 0];
      Plotly.react(plot, [bars], plotLayout({
        height: 240, uirevision: 1, xaxis: axis(`km from ${bay.end}`, { range }),
        yaxis: axis("Transients", { range: [0, Math.max(4, 1.1 * most)], dtick: Math.ceil(most / 5) || 1 }),
      }), PLOT_OPTIONS);
      put(list, table(["UTC", `km from ${bay.end}`, "Nearest tower", "Size, pu", "Record"], transients.slice(0, PAGE).map((t) => [
        when(t.time, 6), fixed(t.km, 2), t.tower ?? "–", fixed(t.size_pu, 3), t.record ? saver("COMTRADE", `records/${t.record}`, {}, "link") : "–",
      ]), "No transient has been located. It takes the far station and synchronised clocks."));
    },
  };
}

async function eventsPage(root) {
  const list = h("div"), query = () => (type.value ? { type: type.value } : {});
  const refresh = growing(list, "events", query, (events) =>
    table(["UTC", "Terminal", "Type", "Event", ""], events.map(({ time, terminal, type, text, data }) => [
      h("span.nowrap", when(time, 6)), terminal ?? "", pill(words(type), toneOf(type)), text,
      type === "record" ? saver("COMTRADE", `records/${data.record}`, {}, "link")
        : type === "fault" ? h("a", { href: `#faults/${data.fault}` }, "Open") : "",
    ])));
  const type = h("select", { "aria-label": "Type", onchange: () => attempt(refresh) },
    h("option", { value: "" }, "All types"), EVENT_TYPES.map((name) => h("option", { value: name }, words(name))));
  const csv = h("button", { onclick: () => attempt(() => download("events", { ...query(), format: "csv", limit: 10000 })) }, "CSV");
  put(root, h("div.stack", h("div.row", h("h1.grow", "Sequence of events"), type, csv), h("section.card", list)));
  return { onEvents: refresh };
}
