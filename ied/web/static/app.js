// Signs in, polls the station, and shows the page that the address names.
"use strict";

const POLL_MS = 500, ROLES = ["viewer", "operator", "engineer"];
const PAGES = { overview: overviewPage, busbar: busbarPage, faults: faultsPage, monitor: monitorPage, events: eventsPage, settings: settingsPage };
const app = { user: null, bays: [], bay: null, page: {} };
const byId = (id) => document.getElementById(id);
const may = (role) => ROLES.indexOf(app.user?.role) >= ROLES.indexOf(role);

/** The token goes in a header and never in a cookie, so no other page can borrow it. */
async function call(method, route, { query = {}, body, headers } = {}) {
  const token = sessionStorage.getItem("token");
  const answer = await fetch(`api/v1/${route}?${new URLSearchParams(query)}`, {
    method,
    body: body && JSON.stringify(body),
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }), ...headers },
    signal: AbortSignal.timeout(route === "status" ? 3000 : 60000),
  });
  if (answer.ok) return answer;
  const { detail } = await answer.json().catch(() => ({ detail: answer.statusText }));
  throw Object.assign(new Error(detail), { status: answer.status });
}

const get = async (route, query) => (await call("GET", route, { query })).json();
const send = async (method, route, body, headers) => JSON.parse((await (await call(method, route, { body, headers })).text()) || "null");

async function download(route, query) {
  const answer = await call("GET", route, { query }), href = URL.createObjectURL(await answer.blob());
  h("a", { href, download: /filename="(.*)"/.exec(answer.headers.get("Content-Disposition"))[1] }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function toast(text, tone = "") {
  Object.assign(byId("toast"), { textContent: text, className: tone, hidden: false });
  clearTimeout(toast.timer);
  toast.timer = setTimeout(() => (byId("toast").hidden = true), tone ? 12000 : 4000);
}

const attempt = (action) => action().catch((error) => toast(error.message, "bad"));

function confirmed(title, body, label) {
  const dialog = h("dialog", h("form.stack", { method: "dialog" }, h("h1", title), body,
    h("div.row.end", h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"), h("button.primary", { value: "yes" }, label))));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue === "yes");
  }));
}

function clear(root) {
  root.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  return put(root);
}

async function signInOrOut() {
  if (sessionStorage.getItem("token")) sessionStorage.removeItem("token");
  else {
    const token = h("input", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*", autocomplete: "off", "aria-label": "Token" });
    if (!(await confirmed("Sign in", [h("p.soft", "Paste a token made by “ied token create”."), token], "Sign in"))) return;
    sessionStorage.setItem("token", token.value.trim());
  }
  await begin();
}

async function begin() {
  app.user = null;
  try {
    [app.user, app.bays] = await Promise.all([get("whoami"), get("terminals")]);
  } catch (error) {
    if (error.status !== 401) throw error;
    if (sessionStorage.getItem("token")) {
      sessionStorage.removeItem("token");
      toast(error.message, "bad");
      return begin();
    }
  }
  byId("user").textContent = sessionStorage.getItem("token") ? `${app.user.name}, ${app.user.role} · Sign out` : "Sign in";
  app.bay = app.bays.find((bay) => bay.name === app.bay?.name) ?? app.bays[0];
  put(byId("terminal"), app.bays.map((bay) => h("option", { selected: bay === app.bay }, bay.name))).hidden = app.bays.length < 2;
  await showPage();
}

async function showPage() {
  const [asked, argument] = location.hash.slice(1).split("/"), name = Object.hasOwn(PAGES, asked) ? asked : "overview";
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${name}` ? "page" : null;
  const root = h("div"), page = (app.page = {});
  put(clear(byId("main")), root);
  if (!app.user) {
    showOnce("health", "unknown", () => null);
    showOnce("alarms", "unknown", () => null);
    return put(root, h("section.card", empty("Sign in to see this station.")));
  }
  Object.assign(page, await PAGES[name](root, argument));
  await refresh();
}

async function refresh() {
  const page = app.page, status = await get("status");
  const armed = status.terminals.every((terminal) => terminal.armed);
  document.title = `${status.name} · hvdc-ied`;
  document.body.classList.remove("stale");
  byId("station").textContent = `Station ${status.name}`;
  byId("busbar").hidden = !status.busbar;
  byId("clock").textContent = `${when(status.time, 0)} UTC`;
  showOnce("health", armed, () => pill(armed ? "Armed" : "Not armed", armed ? "good" : "bad"));
  showOnce("alarms", status.alarms, () =>
    status.alarms.map((alarm) => h("p", h("b", "Alarm "), `${alarm.text}, since ${when(alarm.since, 0)}`)));
  page.onStatus?.(status);
  if (page.onEvents && page.seen !== status.last_event_id) {
    page.seen = status.last_event_id;
    await attempt(page.onEvents);
  }
}

/** A screen reader announces these regions whenever they are written. */
function showOnce(id, state, draw) {
  const region = byId(id), key = JSON.stringify(state);
  if (region.shown !== key) put(region, draw()).shown = key;
}

async function poll() {
  try {
    if (app.user) await refresh();
    else if (!byId("main").children.length) await begin();
  } catch (error) {
    if (error.status === 401) await attempt(begin);
    // Old values must never pass for live ones.
    document.body.classList.add("stale");
    showOnce("health", "silent", () => pill("No connection", "bad"));
  }
  setTimeout(poll, POLL_MS);
}

addEventListener("hashchange", () => attempt(showPage));
byId("user").addEventListener("click", () => attempt(signInOrOut));
byId("terminal").addEventListener("change", (event) => {
  app.bay = app.bays[event.target.selectedIndex];
  history.replaceState(null, "", location.hash.replace(/^#faults\/.*/, "#faults") || "#overview");
  attempt(showPage);
});
poll();
