// The line as it is now, and the operator's commands.
"use strict";

async function overviewPage(root) {
  const bay = app.bay, live = h("div.stack", { "data-live": true }), lower = h("div.columns", { "data-live": true });
  const recent = h("div"), commands = h("div.row");
  let faults = [], blocked;
  const mayNot = !may("operator"), title = mayNot ? "Sign in as an operator" : null;
  const command = (name, label, kind = "") =>
    h(`button.${kind}`, { disabled: mayNot, title, onclick: () => attempt(() => giveCommand(name, label)) }, label);
  put(root, h("div.stack",
    h("div.row",
      h("div.grow", h("h1", `${bay.name} · end ${bay.end} of ${bay.line.name}`),
        h("p.soft", `${bay.line.system} · ${fixed(bay.line.rated_kv)} kV · ${bay.line.rated_ka} kA · ${fixed(bay.length_km)} km`)),
      commands),
    live, lower));

  return {
    onStatus(status) {
      const now = status.terminals.find((terminal) => terminal.name === bay.name);
      if (blocked !== now.reclosing_blocked) {
        blocked = now.reclosing_blocked;
        put(commands, command("trip", "Trip", "danger"), command("reclose", "Reclose"), command("reset_lockout", "Reset lockout"),
          blocked ? command("allow_reclosing", "Allow reclosing") : command("block_reclosing", "Block reclosing"),
          command("trigger_record", "Trigger a record"), modeButton());
      }
      const states = Object.fromEntries(Object.entries(now.poles).map(([name, pole]) => [name, pole.state]));
      const last = faults[0]?.locations[0];
      const marks = last ? [{ km: fromA(bay, bay.end, last.km), label: `last fault, ${when(faults[0].time, 0)}` }] : [];
      const summary = [
        modePills(status, now),
        blocked && pill("Reclosing blocked", "warn"),
        Object.entries(states).map(([name, state]) => pill(`${poles([name])}: ${state.replace("_", " ")}`, toneOf(state))),
      ];
      put(live, card("Line", lineDiagram({ ...bay.line, ...bay }, { here: [bay.end], states, marks }), summary),
        h("div.tiles", bay.channels.map((name, k) => measurement(bay, name, k, now))));
      const elements = Object.entries(now.elements).map(([name, { mode, blocked: why }]) => [
        words(name), words(mode), mode === "off" ? pill("Off") : why ? [pill("Blocked", "warn"), " ", why] : pill("Ready", "good"),
      ]);
      if (!lower.children.length) put(lower, h("div"), h("div.stack", h("div"), card("Latest faults", recent)));
      put(lower.firstChild, card("Elements", table(["Element", "Mode", "State"], elements)));
      put(lower.lastChild.firstChild, card("Supervision", table(["Input", "State", "Detail"], supervision(status, now))));
    },
    async onEvents() {
      faults = await get("faults", { terminal: bay.name, limit: 4 });
      put(recent, table(["UTC", "Fault", "Distance"], faults.map((fault) => [
        h("a", { href: `#faults/${fault.id}` }, when(fault.time)), verdict(fault), distance(fault),
      ]), "No fault has been seen."));
    },
  };
}

function measurement(bay, channel, k, now) {
  const volts = channel[0] === "V", value = now.armed ? now.measured[channel] / 1e3 : null;
  const rated = volts ? bay.line.rated_kv / (bay.line.system === "ac" ? Math.sqrt(3) : 1) : bay.line.rated_ka;
  return tile(`${volts ? "Voltage" : "Current"}, ${poles([bay.conductors[k % bay.conductors.length]])}`,
    fixed(value, volts ? 1 : 3), volts ? "kV" : "kA", value == null ? now.blocked : `${fixed(value / rated, 3)} pu`);
}

function supervision(status, now) {
  const state = (good, yes, no) => pill(good ? yes : no, good ? "good" : "warn");
  const goose = (name, source) => source
    ? [name, state(source.alive && !source.ignored, "Heard", source.alive ? `${words(source.ignored ?? "")} data` : "Silent"), `appid ${source.appid}, ${fixed(source.frames)} frames`]
    : [name, pill("Not set up"), ""];
  const { sv, clock, armed } = now, strangers = [...status.links.sv, ...status.links.goose].flatMap((link) => link.heard);
  return [
    ["Sampled Values", state(armed, "Receiving", words(now.blocked ?? "")),
      sv.problem ?? `${sv.sv_id}, ${fixed(sv.rate_hz)} Hz, ${fixed(sv.lost)} lost`],
    ["Clock", state(clock.synchronised, "Synchronised", "Not synchronised"),
      clock.problem ? `the samples ${clock.problem}` : clock.host_ahead_ms == null ? "" : `host ${fixed(clock.host_ahead_ms, 1)} ms ahead of the samples`],
    goose("Far station", now.peer),
    ...(clock.channel_delay_ms == null ? [] : [["Channel delay", pill("Measured", "good"), `${fixed(clock.channel_delay_ms, 1)} ms`]]),
    goose("Plant", now.plant ?? status.busbar?.plant),
    ...(now.clocks_doubt ? [["The two clocks", pill("Apart", "warn"), now.clocks_doubt]] : []),
    ...(now.plant_doubt ? [["Plant's report", pill("In doubt", "warn"), now.plant_doubt]] : []),
    ...Object.entries(now.sensors).map(([channel, why]) => [`Sensor ${channel}`, pill("Failed", "bad"), why]),
    ...pathRows(status),
    ["Storage", state(!status.alarms.some((alarm) => alarm.name === "storage"), "Writing", "Alarm"),
      `${fixed(status.storage.free_mb / 1e3, 1)} GB free`],
    ...strangers.map((heard) => ["Also heard", pill("Not subscribed"), `${heard.sv_id ?? heard.gocb_ref}, appid ${heard.appid}`]),
  ];
}

async function giveCommand(command, label) {
  const bay = app.bay, reason = h("input", { maxlength: 200, placeholder: "Reason, for the audit trail", "aria-label": "Reason" });
  const choice = ["trip", "reclose", "reset_lockout"].includes(command) && h("select", { "aria-label": "Poles", required: true },
    h("option", { value: "" }, "Choose the poles"),
    [...bay.conductors.map((name) => [name]), bay.conductors].map((list) => h("option", { value: list.join() }, poles(list))));
  if (!(await confirmed(`${label}: ${bay.name}`, [choice, reason], label))) return;
  await send("POST", "commands", { command, terminal: bay.name, poles: choice ? choice.value.split(",") : null, reason: reason.value });
  toast(`${label}: done`);
}
