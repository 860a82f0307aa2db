// Testing in place: Mod and Sim.
"use strict";

const MODS = {
  on: "On: real orders",
  blocked: "Blocked: no orders",
  test: "Test: orders carry the test bit",
  "test/blocked": "Test, blocked: test data is taken, and no orders",
  off: "Off",
};

async function changeMode() {
  const status = await get("status"), name = app.bay.name, now = status.terminals.find((terminal) => terminal.name === name);
  const mod = h("select", { "aria-label": "Mode" },
    Object.entries(MODS).map(([value, text]) => h("option", { value, selected: value === now.mod }, text)));
  const sim = h("select", { "aria-label": "Simulation" },
    h("option", { value: "" }, "Ignore simulated data"),
    h("option", { value: "yes", selected: status.sim }, "Take simulated data, in the whole station"));
  const reason = h("input", { maxlength: 200, placeholder: "Reason, for the audit trail", "aria-label": "Reason" });
  if (!(await confirmed(`Mode: ${status.busbar ? status.name : name}`, [mod, sim, reason], "Set the mode"))) return;
  await send("POST", "mode", { terminal: name, mod: mod.value, sim: Boolean(sim.value), reason: reason.value });
  toast("Mode: done");
}

const modeButton = () =>
  h("button", {
    disabled: !may("engineer"), title: may("engineer") ? null : "Sign in as an engineer", onclick: () => attempt(changeMode),
  }, "Test mode");

const modePills = (status, now) => [
  now.behaviour !== "on" && pill(`${words(now.behaviour)}: no real orders`, "bad"),
  status.sim && pill(now.sv.simulated ? "Simulated samples" : "Waiting for simulated data", "warn"),
];

/** A row of the supervision table for each path of each redundant link. */
function pathRows(status) {
  const alive = new Map();
  for (const path of Object.values(status.links).flat().flatMap((link) => link.paths ?? [])) {
    alive.set(path.interface, path.alive && (alive.get(path.interface) ?? true));
  }
  return [...alive].map(([name, up]) => ["PRP path", pill(up ? "Alive" : "Failed", up ? "good" : "warn"), name]);
}
