// The settings form. It is built from the JSON Schema of the settings, and names none of them.
"use strict";

const GROUPS = 8;

async function settingsPage(root, group) {
  const [schema, answer, history] = await Promise.all([
    get("settings/schema", { terminal: app.bay.name }),
    call("GET", "settings", { query: group ? { group } : {} }),
    get("settings/history", { limit: 20 }),
  ]);
  const settings = await answer.json(), headers = { "If-Match": answer.headers.get("ETag") };
  const name = app.bay.name, locked = !may("engineer"), patch = {}, busbar = {};
  const ofBusbar = settings.busbar && await get("settings/schema/busbar");
  const resolve = (node) => {
    const inner = node.anyOf?.find((each) => each.type !== "null") ?? {}, ref = (node.$ref ?? inner.$ref)?.split("/").pop();
    return { ...schema.$defs[ref], ...inner, ...node };
  };

  async function commit(title, changes, method, route, body) {
    const comment = h("input", { maxlength: 200, placeholder: "Comment, for the history", "aria-label": "Comment" });
    if (!(await confirmed(title, [changes && changeTable(changes), comment], "Apply"))) return;
    const { revision } = await send(method, route, { ...body, comment: comment.value }, headers);
    toast(`The settings are at revision ${revision}`);
    await showPage();
  }
  const propose = (title, body) =>
    attempt(async () => commit(title, await send("POST", "settings/validate", body), "PATCH", "settings", body));

  const review = h("button.primary", { disabled: true }, "Review changes");
  const sectionCard = (title, section, node, values, stored, edits) =>
    card(title, Object.entries(resolve(node).properties).map(([key, field]) => {
      const changed = key in stored, [label, unit] = nameAndUnit(key);
      const note = (value) => {
        edits()[key] = value;
        row.classList.add("edited");
        review.disabled = false;
      };
      field = resolve(field);
      const value = values[key], id = `${section}.${key}`, wide = field.type === "array";
      const control = wide ? listControl(field, resolve(field.items), value, note, id) : scalarControl(field, value, note, id);
      const row = h(`div.setting.${changed ? "changed" : ""}.${wide ? "wide" : ""}`,
        h("div", h("label", { for: id }, label), " ",
          changed && h("button.link", { type: "button", onclick: () => note(null) }, "Use the default"),
          h("p.soft.small", field.description)),
        h("div", control, h("p.range", rangeOf(field))), !wide && h("span.soft.small", unit));
      return row;
    }));
  const sections = Object.entries(schema.properties).map(([section, node]) => sectionCard(words(section), section, node,
    settings.terminals[name][section], settings.changed[name]?.[section] ?? {}, () => (patch[section] ??= {})));
  if (ofBusbar) {
    sections.push(sectionCard("Busbar unit, for all terminals", "busbar", ofBusbar, settings.busbar, settings.busbar_changed, () => busbar));
  }

  const groups = h("select", { "aria-label": "Group", onchange: () => (location.hash = `settings/${groups.value}`) },
    Array.from({ length: GROUPS }, (_, k) => k + 1).map((k) =>
      h("option", { value: k, selected: k === settings.group }, `Group ${k}${k === settings.active_group ? ", in force" : ""}`)));
  const activate = settings.group !== settings.active_group && h("button",
    { type: "button", disabled: locked, onclick: () => propose(`Put group ${settings.group} in force`, { active_group: settings.group }) },
    "Put in force");
  const onsubmit = (event) => {
    event.preventDefault();
    propose(`Change group ${settings.group}`, { group: settings.group, terminals: { [name]: patch }, busbar });
  };
  const back = (revision) => h("button.link",
    { disabled: locked, onclick: () => attempt(() => commit(`Roll back to revision ${revision}`, null, "POST", "settings/rollback", { revision })) },
    `Roll back to ${revision}`);
  const form = h("div.sections", sections);
  if (locked) for (const control of form.querySelectorAll("input, select, button")) control.disabled = true;
  put(root, h("div.stack",
    h("form.stack", { onsubmit },
      h("div.row.sticky",
        h("div.grow", h("h1", `Settings of ${name}`),
          h("p.soft", `Revision ${settings.revision}. ${locked ? "Sign in as an engineer to change them." : "A blue bar marks what this group has changed."}`)),
        groups, activate, review),
      form),
    card("History", table(["Revision", "UTC", "Who", "Change", "Comment", ""], history.map((entry) => [
      entry.revision, h("span.nowrap", when(entry.time, 0)), entry.who,
      entry.changes.map((c) => h("p", `${placeOf(c)}: ${brief(c.old)} → ${brief(c.new)}`)), entry.comment, back(entry.revision - 1),
    ]), "Nothing has been changed from the station file."))));
  return {};
}

const placeOf = (change) =>
  (change.group ? [`Group ${change.group}`, change.terminal, change.setting].filter(Boolean).join(", ") : words(change.setting));
const changeTable = (changes) => h("div.card",
  table(["Setting", "From", "To"], changes.map((c) => [placeOf(c), brief(c.old), h("b", JSON.stringify(c.new))]), "No value changes."));

function rangeOf({ minimum, exclusiveMinimum, maximum, exclusiveMaximum }) {
  const low = minimum ?? (exclusiveMinimum == null ? null : `over ${exclusiveMinimum}`), high = maximum ?? exclusiveMaximum;
  return low == null ? "" : high == null ? `from ${low}` : `${low} to ${high}`;
}

function scalarControl(field, value, note, id) {
  const named = { id, "aria-label": id };
  if (field.enum) {
    return h("select", { ...named, onchange: (event) => note(field.enum[event.target.selectedIndex]) },
      field.enum.map((option) => h("option", { selected: option === value }, option)));
  }
  if (field.type === "boolean") return h("input", { ...named, type: "checkbox", checked: value, onchange: (e) => note(e.target.checked) });
  if (field.type === "string") return h("input", { ...named, value, oninput: (event) => note(event.target.value) });
  return h("input", {
    ...named, type: "number", required: value != null, value: value && Number(value.toPrecision(5)),
    step: field.type === "integer" ? 1 : "any", min: field.minimum ?? field.exclusiveMinimum, max: field.maximum ?? field.exclusiveMaximum,
    oninput: (event) => note(event.target.valueAsNumber),
  });
}

function listControl(field, item, value, note, id) {
  const rows = structuredClone(value), root = h("div"), columns = Object.entries(item.properties ?? { "": item });
  const act = (label, change) => h("button.link", { type: "button", onclick: () => { change(); note(rows); draw(); } }, label);
  const cell = (k, key, column) => scalarControl(column, key ? rows[k][key] : rows[k], (entered) => {
    rows[k] = key ? { ...rows[k], [key]: entered } : entered;
    note(rows);
  }, `${id}.${k}.${key}`);
  const heads = columns.map(([key, column]) => `${nameAndUnit(key)[0]}, ${rangeOf(column)} ${nameAndUnit(key)[1]}`);
  const draw = () => put(root,
    table([...heads, ""], rows.map((_, k) => [
      ...columns.map(([key, column]) => cell(k, key, column)),
      rows.length > Math.max(field.minItems ?? 1, 1) && act("Remove", () => rows.splice(k, 1)),
    ])),
    rows.length > 0 && rows.length < (field.maxItems ?? Infinity) && act("Add", () => rows.push(rows.at(-1))));
  return draw();
}
