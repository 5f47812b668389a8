// The page's entry point, which handles keys and buttons. A button acts as the key in its data-key.
// Keys that change the picture go to the server, which runs the same controls as the window.

import { byId, showKeys, showRefusal, showState } from "./display.js";
import { handleGestures } from "./gestures.js";
import { sendSize, showPicture, shownJpeg, toggleFullScreen, showBars } from "./picture.js";
import { download, downloadFinishedRecording, isRecording, saveSnapshot } from "./saving.js";
import { connect, send } from "./server.js";

const REPEAT_AFTER_MS = 350;
const REPEAT_MS = 60;
const NAMED_KEYS = ["left", "right", "up", "down", "space", "enter", "f11"];
NAMED_KEYS.push("home", "pageup", "pagedown", "backspace", "delete");
const UNREPEATED_KEYS = ["space", "enter", "r", "o", "u", ";", "/"];
const isLargeScreen = matchMedia("(min-width: 880px) and (min-height: 500px)");

let state = null;

// These keys are handled by the page itself.
const localActions = {
  h: () => (byId("help").open ? byId("help").close() : byId("help").showModal()),
  q: () => byId("help").close(),
  p: () => shownJpeg && saveSnapshot(shownJpeg),
  f11: toggleFullScreen,
  settings: () => showSettings(!document.body.classList.contains("has-settings")),
};

function press(key) {
  if (Object.hasOwn(localActions, key)) localActions[key]();
  else send({ key });
}

function showSettings(isShown) {
  document.body.classList.toggle("has-settings", isShown);
  byId("settings").setAttribute("aria-pressed", isShown);
}

function showSettingsOnLargeScreen() {
  showSettings(isLargeScreen.matches && !document.fullscreenElement);
}

function onActivity() {
  showBars(() => state && !(state.paused || state.problem || state.recording));
}

function onMessage(message) {
  if (message.keys) showKeys(message.keys);
  if (message.refusal) showRefusal(message.refusal);
  if (message.download) download(message.download);
  if (message.state === undefined) return;
  const isReconnected = message.state && !state;
  if (isReconnected && isRecording() && !message.state.recording) {
    showRefusal("the recording ended when the connection was lost");
  }
  state = message.state;
  showState(state);
  if (state) downloadFinishedRecording(state.recording);
}

function onKey(event) {
  const key = event.key === " " ? "space" : event.key.toLowerCase().replace("arrow", "");
  const isShortcut = (event.ctrlKey || event.metaKey) && !event.altKey; // AltGr is Ctrl and Alt
  const isForBrowser = isShortcut || (event.altKey && key.length > 1);
  const isForButton = ["space", "enter"].includes(key) && event.target.matches("button");
  const isForMenu = event.target.matches("select");
  const isUnknown = key.length > 1 && !NAMED_KEYS.includes(key);
  if (isForBrowser || isForButton || isForMenu || isUnknown) return;
  event.preventDefault();
  const repeats = !Object.hasOwn(localActions, key) && !UNREPEATED_KEYS.includes(key);
  if (repeats || !event.repeat) press(key);
}

// Makes a button repeat while it is held down, as a key does.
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
  const isChosen = button.matches('#switch [aria-pressed="true"]');
  if (button.dataset.key && !button.dataset.repeated && !isChosen) press(button.dataset.key);
  delete button.dataset.repeated;
  // A clicked button gives up the focus, so that Space and Enter control the picture again.
  // A button that was reached with Tab keeps it.
  if (event.detail) document.activeElement.blur();
}

function onDoubleTap(place) {
  if (state?.hasGrid) send({ enlarge: place });
  else toggleFullScreen();
}

document.addEventListener("keydown", onKey);
document.addEventListener("click", onClick);
document.addEventListener("fullscreenchange", showSettingsOnLargeScreen);
for (const type of ["pointermove", "pointerdown", "keydown"]) {
  document.addEventListener(type, onActivity);
}
document.querySelectorAll("[data-repeats]").forEach(repeatWhileHeld);
byId("position").addEventListener("input", ({ target }) => send({ seek: target.valueAsNumber }));
byId("projection").addEventListener("change", ({ target }) => {
  send({ projection: target.value });
  target.blur();
});
byId("full-screen").hidden = !document.fullscreenEnabled; // an iPhone has it only for videos
handleGestures(byId("stage"), { isAiming: () => state?.showsSource, onDoubleTap });
showSettingsOnLargeScreen();
onActivity();
connect({ onOpen: sendSize, onMessage, onPicture: showPicture });
