// Keys and buttons. Those that change the picture go to the server, which runs the window's controls.

import { byId, showState } from "./display.js";
import { followGestures } from "./gestures.js";
import { datedName, download, record } from "./saving.js";
import { address, send, watch } from "./server.js";

const REPEAT_AFTER_MS = 350;
const REPEAT_MS = 60;
const RETRY_MS = 2000;
const NAMED_KEYS = ["left", "right", "up", "down", "space", "enter"];
NAMED_KEYS.push("home", "pageup", "pagedown", "backspace", "delete");

const picture = byId("picture");
let state = null;
let showsSource = false;
let stopRecording = null;

const ownActions = {
  h: () => (byId("help").open ? byId("help").close() : byId("help").showModal()),
  q: () => byId("help").close(),
  p: () => download("snapshot.jpg", datedName("jpg")),
  enter: () => download("profile.toml", "fishstream-profile.toml"),
  o() {
    showsSource = !showsSource;
    byId("show-source").setAttribute("aria-pressed", showsSource);
    byId("frame").classList.toggle("aims", showsSource);
    showState(state, showsSource);
    connect();
  },
  r() {
    stopRecording?.();
    stopRecording = stopRecording ? null : record(picture);
    byId("record").setAttribute("aria-pressed", Boolean(stopRecording));
    byId("record").textContent = stopRecording ? "Stop recording" : "Record";
  },
};

function press(key) {
  if (Object.hasOwn(ownActions, key)) ownActions[key]();
  else send({ key });
}

// The time makes each address new, so that the browser does not reuse a stream that has ended.
function connect() {
  picture.src = address(`${showsSource ? "source/" : ""}stream.mjpg`, { at: Date.now() });
}

function takeShapeOfPicture() {
  if (!picture.naturalWidth) return;
  byId("stage").style.setProperty("--aspect", picture.naturalWidth / picture.naturalHeight);
}

function onKey(event) {
  const key = event.key === " " ? "space" : event.key.toLowerCase().replace("arrow", "");
  const isShortcut = (event.ctrlKey || event.metaKey) && !event.altKey; // AltGr is Ctrl and Alt
  const isBrowsers = isShortcut || (event.altKey && key.length > 1);
  const isButtons = ["space", "enter"].includes(key) && event.target.matches("button");
  if (isBrowsers || isButtons || (key.length > 1 && !NAMED_KEYS.includes(key))) return;
  event.preventDefault();
  if (!event.repeat || !Object.hasOwn(ownActions, key)) press(key);
}

function repeatWhileHeld(button) {
  let timer;
  const repeat = () => {
    button.dataset.repeated = "yes";
    press(button.dataset.key);
    timer = setTimeout(repeat, REPEAT_MS);
  };
  button.addEventListener("pointerdown", (event) => {
    delete button.dataset.repeated;
    clearTimeout(timer);
    if (event.button === 0) timer = setTimeout(repeat, REPEAT_AFTER_MS);
  });
  for (const type of ["pointerup", "pointerleave", "pointercancel"]) {
    button.addEventListener(type, () => clearTimeout(timer));
  }
  button.addEventListener("contextmenu", (event) => event.preventDefault());
}

function onClick(event) {
  const button = event.target.closest("button");
  if (!button) return;
  if (button.dataset.key && !button.dataset.repeated) press(button.dataset.key);
  delete button.dataset.repeated;
  // After a click, Space and Enter are the picture's keys again. Reached by Tab, it keeps them.
  if (event.detail) document.activeElement.blur();
}

document.addEventListener("keydown", onKey);
document.addEventListener("click", onClick);
document.querySelectorAll("[data-repeats]").forEach(repeatWhileHeld);
document.addEventListener("visibilitychange", () => {
  // A hidden tab is no viewer, so the server need not encode for it.
  if (stopRecording) return;
  if (document.hidden) picture.src = "page/icon.svg";
  else connect();
});
byId("position").addEventListener("input", ({ target }) => send({ seek: target.valueAsNumber }));
picture.addEventListener("load", takeShapeOfPicture);
picture.addEventListener("error", () => setTimeout(() => state && connect(), RETRY_MS));
followGestures(byId("frame"), () => showsSource);
watch((newState) => {
  if (newState && !state) connect();
  state = newState;
  showState(state, showsSource);
  takeShapeOfPicture();
});
