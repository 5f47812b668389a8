// Showing the server's state. All text goes in as text, never as markup.

import { send } from "./server.js";

export const byId = (id) => document.getElementById(id);

const shownLists = new Map();

export function showState(state, showsSource) {
  showSignal(state);
  if (!state) return;
  document.title = `${state.source} · fishstream`;
  write("source", state.source);
  write("notice", state.page.notice);
  byId("notice").hidden = !state.page.notice;
  showViews(state.views, state.page, showsSource);
  showCamera(state.page);
  showTransport(state.page);
  fillList("keys", state.page.keys, ([keys, action]) => {
    const row = document.createElement("div");
    row.append(element("dt", keys), element("dd", action));
    return row;
  });
}

function showSignal(state) {
  const problem = state ? state.page.problem : "No connection to the server";
  const words = problem ? [problem] : state.page.status;
  write("signal", words.join(" · ") || (state.page.kind === "still" ? "still" : "starting"));
  byId("signal").classList.toggle("lost", Boolean(problem));
  byId("frame").classList.toggle("offline", !state);
}

function showViews(views, { steered, grid: [columns, rows], eyes }, showsSource) {
  const view = views[steered];
  write("projection", view.projection);
  for (const angle of ["fov", "yaw", "pitch", "roll"]) write(angle, `${Math.round(view[angle])}°`);

  const names = views.map(({ name }) => name);
  fillList("views", names, (name) => {
    const button = element("button", name);
    button.addEventListener("click", () => send({ view: name }));
    return button;
  });
  byId("views").hidden = views.length === 1;
  [...byId("views").children].forEach((button, index) => {
    button.setAttribute("aria-pressed", index === steered);
  });

  const pane = steered * eyes;
  byId("picked").hidden = views.length === 1 || showsSource;
  Object.assign(byId("picked").style, {
    left: percent((pane % columns) / columns),
    top: percent(Math.floor(pane / columns) / rows),
    width: percent(1 / columns),
    height: percent(1 / rows),
  });
}

function showCamera({ mount, lens }) {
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

function showTransport({ kind, paused, timeline }) {
  byId("transport").hidden = kind === "still";
  write("pause", paused ? "Play" : "Pause");
  byId("timeline").hidden = !timeline;
  if (!timeline) return;
  const slider = byId("position");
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
