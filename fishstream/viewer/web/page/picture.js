// The picture, and the room that it has.

import { byId } from "./display.js";
import { send } from "./server.js";

const MOST_DENSITY = 2; // a phone's finer pixels would only cost time
const REST_MS = 3000;

const canvas = byId("picture");
const stage = byId("stage");
let restTimer;

export let shownJpeg = null;

// A hidden tab gets no animation frame, so the server stops encoding for it.
export async function showPicture(jpeg) {
  const bitmap = await createImageBitmap(jpeg);
  await new Promise(requestAnimationFrame);
  if (canvas.width !== bitmap.width || canvas.height !== bitmap.height) {
    [canvas.width, canvas.height] = [bitmap.width, bitmap.height];
    stage.style.setProperty("--aspect", bitmap.width / bitmap.height);
  }
  canvas.getContext("2d", { alpha: false }).drawImage(bitmap, 0, 0);
  bitmap.close();
  shownJpeg = jpeg;
}

export function sendSize() {
  const density = Math.min(devicePixelRatio, MOST_DENSITY);
  send({ size: [stage.clientWidth * density, stage.clientHeight * density] });
}

export function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen();
  else if (document.fullscreenEnabled) document.documentElement.requestFullscreen();
}

// The bars fade over a picture that plays, until somebody moves.
export function wakeBars(mayRest) {
  const main = stage.parentElement;
  main.classList.remove("resting");
  clearTimeout(restTimer);
  const rest = () => {
    main.classList.toggle("resting", mayRest());
    restTimer = setTimeout(rest, REST_MS);
  };
  restTimer = setTimeout(rest, REST_MS);
}

new ResizeObserver(sendSize).observe(stage);
