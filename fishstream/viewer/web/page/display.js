// Shows the state that the server sends. Text is always inserted as text, and never as markup.

import { send } from "./server.js";

export const byId = (id) => document.getElementById(id);

const REFUSAL_MS = 3000;

const shownLists = new Map();
let refusal = { text: "", until: 0 };

// `state` is what `page_state` in protocol.py returns, or null while there is no connection.
export function showState(state) {
  showSignal(state);
  if (!state) return;
  document.title = `${state.source} · fishstream`;
  document.body.classList.toggle("watching", !state.canSteer);
  setText("source", state.source);
  showNotice(performance.now() < refusal.until ? refusal.text : state.notice);
  showViews(state);
  showCamera(state);
  showPlayback(state);
  byId("recording").hidden = !state.recording;
  setText("record", state.recording ? "Stop recording" : "Record");
  setPressed("record", state.recording);
}

// Shows why the server refused a command, for a few seconds.
export function showRefusal(text) {
  refusal = { text, until: performance.now() + REFUSAL_MS };
  showNotice(text);
}

// Fills the help dialog.
export function showKeys(groups) {
  fillList("keys", Object.entries(groups), ([title, rows]) => {
    const group = document.createElement("div");
    const list = document.createElement("dl");
    for (const [keys, action] of rows) list.append(element("dt", keys), element("dd", action));
    group.append(element("h2", title), list);
    return group;
  });
}

function showNotice(text) {
  setText("notice", text);
  byId("notice").hidden = !text;
}

function showSignal(state) {
  const problem = state ? state.problem : "No connection";
  const words = problem ? [problem] : state.status;
  setText("signal", words.join(" · ") || (state.kind === "still" ? "still" : "starting"));
  byId("signal").classList.toggle("lost", Boolean(problem));
  byId("signal").classList.toggle("paused", Boolean(state?.paused));
  byId("stage").classList.toggle("offline", !state);
  byId("offline").hidden = Boolean(state);
}

function showViews(state) {
  const { views, view, steered, isLooking, showsSource, canSteer } = state;
  setPressed("look", isLooking);
  setPressed("output", !isLooking);
  setPressed("show-source", showsSource);
  byId("stage").classList.toggle("aims", showsSource);
  for (const angle of ["fov", "yaw", "pitch", "roll"]) setText(angle, `${Math.round(view[angle])}°`);

  const menu = byId("projection");
  fillList("projection", state.projections, (name) => new Option(name));
  if (document.activeElement !== menu) menu.value = views[steered].projection;

  const names = views.map(({ name }) => name);
  fillList("views", names, (name) => {
    const button = element("button", name);
    button.addEventListener("click", () => send({ view: name }));
    return button;
  });
  byId("views").hidden = views.length === 1 || !canSteer;
  [...byId("views").children].forEach((button, index) => {
    button.setAttribute("aria-pressed", index === steered && !isLooking);
  });

  // Draw a border around the selected tile of a grid.
  const [columns, rows] = state.grid;
  const pane = steered * state.eyes;
  byId("picked").hidden = state.tiles === 1 || showsSource || !canSteer;
  Object.assign(byId("picked").style, {
    left: percent((pane % columns) / columns),
    top: percent(Math.floor(pane / columns) / rows),
    width: percent(1 / columns),
    height: percent(1 / rows),
  });
}

function showCamera({ mount, lens, stabilize, level }) {
  setPressed("stabilize", stabilize);
  setPressed("level", level);
  setText("mount", mount);
  byId("lens").hidden = byId("fit").hidden = !lens;
  if (!lens) return;
  byId("which-lens").hidden = lens.count === 1;
  setText("tuned", lens.name);
  setText("lens-fov", `${lens.fov.toFixed(1)}°`);
  setText("radius", `${lens.radius.toFixed(1)} px`);
  setText("center-x", `${lens.center[0].toFixed(1)} px`);
  setText("center-y", `${lens.center[1].toFixed(1)} px`);
}

function showPlayback({ kind, paused, timeline, canSteer }) {
  byId("pause").hidden = byId("step").hidden = kind === "still";
  byId("pause").setAttribute("aria-label", paused ? "Play" : "Pause");
  byId("track").hidden = byId("reframing").hidden = !timeline;
  if (!timeline) return;
  const slider = byId("position");
  slider.disabled = !canSteer;
  slider.max = timeline.duration;
  if (!slider.matches(":active")) slider.value = timeline.position;
  setText("clock", `${formatTime(timeline.position)} / ${formatTime(timeline.duration)}`);
  byId("unmark").disabled = !timeline.keyframes.length;
  fillList("keyframes", timeline.keyframes, (time) => {
    const diamond = document.createElement("i");
    diamond.style.left = percent(Math.min(time / timeline.duration, 1));
    return diamond;
  });
}

// Rebuilds a list only if it has changed, so that a button is not replaced while it is pressed.
function fillList(id, items, build) {
  const key = JSON.stringify(items);
  if (shownLists.get(id) === key) return;
  shownLists.set(id, key);
  byId(id).replaceChildren(...items.map(build));
}

function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function setPressed(id, isPressed) {
  byId(id).setAttribute("aria-pressed", Boolean(isPressed));
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function percent(fraction) {
  return `${100 * fraction}%`;
}

function formatTime(seconds) {
  const tenths = Math.round(seconds * 10);
  return `${Math.floor(tenths / 600)}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
}
