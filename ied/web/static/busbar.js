// The busbar, its switches and the state of its sequences.
"use strict";

const stateTone = (state) =>
  state === "in_service" ? "good" : ["locked_out", "stuck"].includes(state) ? "bad" : state === "switched_out" ? "" : "warn";
const together = (positions) => (positions.every((each) => each === positions[0]) ? positions[0] : "unknown");

async function busbarPage(root) {
  const live = h("div.stack", { "data-live": true }), steps = h("div");
  put(root, h("div.stack", live, card("Latest orders", steps)));
  return {
    onStatus({ busbar }) {
      if (!busbar) return put(live, h("section.card", empty("This station has no busbar unit.")));
      const heard = (name, source) => pill(`${name} ${source.alive ? "heard" : "silent"}`, source.alive ? "good" : "warn");
      put(live,
        h("div.row", h("div.grow", h("h1", "Busbar"), h("p.soft", `Strategy: ${busbar.strategy}`)),
          heard("Plant", busbar.plant), Object.entries(busbar.far).map(([name, far]) => heard(`Far end of ${name}`, far))),
        busbar.sections.map((section) => card(poles(section.poles), [
          busbarDiagram(section, busbar.strategy === "dc-breaker"),
          table(["Terminal", "Sequence", "Why", "Switch", "Link"], Object.entries(section.links).map(([name, link]) => [
            name, pill(words(link.state), stateTone(link.state)), link.why, [...new Set(link.switch)].join(" and "),
            [link.live == null ? "not measured" : link.live ? "live" : "dead", link.faulted && ", faulted", link.potential && ", potential"],
          ])),
        ], h("span.soft.small", section.why), pill(words(section.state), stateTone(section.state)))));
    },
    async onEvents() {
      const orders = await get("orders", { limit: 12 });
      put(steps, table(["UTC", "To", "Order", "Why"], orders.map((order) => [
        when(order.time, 4), order.terminal ?? "Station",
        [pill(words(order.kind), toneOf(order.kind)), " ", poles(order.poles)], order.reason,
      ]), "No order has been given."));
    },
  };
}

/** One line from y to y + 28. A breaker is a square, filled when closed; a disconnector is a blade. */
function switchSymbol(x, y, position, breaker) {
  const stroke = position === "unknown" ? TONES.warn : INK, title = svg("title", {}, position);
  const style = { stroke, "stroke-width": 2.5, "stroke-dasharray": position === "unknown" ? "4 3" : null };
  if (breaker) return svg("rect", { x: x - 14, y, width: 28, height: 28, fill: position === "closed" ? INK : "#fff", ...style }, title);
  return svg("path", { d: `M${x - 7} ${y}h14M${x} ${y + 28}l${position === "closed" ? "0 -28" : "-16 -23"}`, ...style }, title);
}

function busbarDiagram(section, breakers) {
  const links = Object.entries(section.links), bar = 118, pitch = Math.min(240, 1000 / links.length);
  const x = (k) => 600 + pitch * (k - (links.length - 1) / 2);
  const left = Math.min(x(0), 380) - 60, right = 1200 - left;
  const wire = (d, stroke = INK, width = 2.5) => svg("path", { d, stroke, "stroke-width": width, fill: "none" });
  const label = (at, y, text, kind = "", anchor = "start") => svg("text", { x: at, y, class: kind, style: `text-anchor:${anchor}` }, text);
  const earth = (at, y) => wire(`M${at} ${y}v8m-11 0h22m-18 5h14m-10 5h6`);
  const parts = [wire(`M${left} ${bar}H${right}`, INK, 6)];
  if (section.converter) {
    const stopped = section.converter !== "running";
    parts.push(
      wire(`M440 46h46m28 0h58M600 74V${bar}`), switchSymbol(500, 32, section.ac_breaker, true),
      label(432, 50, "AC", "strong", "end"), label(500, 80, `breaker ${section.ac_breaker}`, "", "middle"),
      svg("rect", { x: 572, y: 18, width: 56, height: 56, rx: 4, stroke: INK, "stroke-width": 2.5, fill: stopped ? "#ffefcc" : "#dcf5e7" }),
      wire("M572 74l56 -56M579 33q5 -9 10 0t10 0M604 58h16m-16 6h16", INK, 1.5),
      label(640, 50, `Converter ${section.converter}`, "strong"),
    );
  }
  if (section.discharge) {
    parts.push(wire(`M${right - 30} ${bar}v-48h34m28 0h22v8`), switchSymbol(right + 18, 56, together(section.discharge_switch), true),
      earth(right + 54, 76), label(right + 18, 44, `Discharge ${section.discharge}`, "", "middle"));
  }
  links.forEach(([name, link], k) => {
    const colour = link.faulted ? TONES.bad : link.live ? TONES.good : "#9aa7b6";
    parts.push(wire(`M${x(k)} ${bar}v24`), switchSymbol(x(k), bar + 24, together(link.switch), breakers),
      wire(`M${x(k)} ${bar + 52}v84m-7 -11l7 11 7 -11`, colour, 3.5),
      label(x(k) + 24, bar + 43, together(link.switch)),
      label(x(k), bar + 158, name, link.faulted ? "strong bad" : "strong", "middle"));
    if (link.earth) {
      parts.push(wire(`M${x(k)} ${bar + 70}h48v10`, colour), switchSymbol(x(k) + 48, bar + 80, together(link.earth), false), earth(x(k) + 48, bar + 108));
    }
  });
  const summary = links.map(([name, link]) => `${name} ${together(link.switch)}`).join(", ");
  return svg("svg", { class: "line", viewBox: `0 0 1200 ${bar + 174}`, role: "img", "aria-label": `The busbar: ${summary}` }, parts);
}
