// Showing the server's state. All text goes in as text, never as markup.

import { send } from "./server.js";

export const byId = (id) => document.getElementById(id);

const REFUSAL_MS = 3000;

const shownLists = new Map();
let refusal = { text: "", until: 0 };

export function showState(state) {
  showSignal(state);
  if (!state) return;
  document.title = `${state.source} · fishstream`;
  document.body.classList.toggle("watching", !state.canSteer);
  write("source", state.source);
  showNotice(performance.now() < refusal.until ? refusal.text : state.notice);
  showViews(state);
  showCamera(state);
  showTransport(state);
  byId("recording").hidden = !state.recording;
  write("record", state.recording ? "Stop recording" : "Record");
  setPressed("record", state.recording);
}

export function showRefusal(text) {
  refusal = { text, until: performance.now() + REFUSAL_MS };
  showNotice(text);
}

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
  write("notice", text);
  byId("notice").hidden = !text;
}

function showSignal(state) {
  const problem = state ? state.problem : "No connection";
  const words = problem ? [problem] : state.status;
  write("signal", words.join(" · ") || (state.kind === "still" ? "still" : "starting"));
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
  for (const angle of ["fov", "yaw", "pitch", "roll"]) write(angle, `${Math.round(view[angle])}°`);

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
  write("mount", mount);
  byId("lens").hidden = byId("fit").hidden = !lens;
  if (!lens) return;
  byId("which-lens").hidden = lens.count === 1;
  write("tuned", lens.name);
  write("lens-fov", `${lens.fov.toFixed(1)}°`);
  write("radius", `${lens.radius.toFixed(1)} px`);
  write("center-x", `${lens.center[0].toFixed(1)} px`);
  write("center-y", `${lens.center[1].toFixed(1)} px`);
}

function showTransport({ kind, paused, timeline, canSteer }) {
  byId("pause").hidden = byId("step").hidden = kind === "still";
  byId("pause").setAttribute("aria-label", paused ? "Play" : "Pause");
  byId("track").hidden = byId("reframing").hidden = !timeline;
  if (!timeline) return;
  const slider = byId("position");
  slider.disabled = !canSteer;
  slider.max = timeline.duration;
  if (!slider.matches(":active")) slider.value = timeline.position;
  write("clock", `${clock(timeline.position)} / ${clock(timeline.duration)}`);
  byId("unmark").disabled = !timeline.keyframes.length;
  fillList("keyframes", timeline.keyframes, (time) => {
    const diamond = document.createElement("i");
    diamond.style.left = percent(Math.min(time / timeline.duration, 1));
    return diamond;
  });
}

// A list is rebuilt only when it changes, so that a button is not swapped under a finger.
function fillList(id, items, build) {
  const key = JSON.stringify(items);
  if (shownLists.get(id) === key) return;
  shownLists.set(id, key);
  byId(id).replaceChildren(...items.map(build));
}

function write(id, text) {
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

function clock(seconds) {
  const tenths = Math.round(seconds * 10);
  return `${Math.floor(tenths / 600)}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
}
