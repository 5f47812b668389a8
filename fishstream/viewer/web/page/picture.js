// Draws the picture, reports the space for it to the server, and fades the bars that lie over it.

import { byId } from "./display.js";
import { send } from "./server.js";

const MAX_PIXEL_RATIO = 2; // a higher ratio, as phones have, would only cost time
const IDLE_MS = 3000;

const canvas = byId("picture");
const stage = byId("stage");
let idleTimer;

export let shownJpeg = null;

// Resolves when the JPEG is shown. A hidden tab gets no animation frame, so this never resolves
// there, and the server stops encoding for it.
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
  const ratio = Math.min(devicePixelRatio, MAX_PIXEL_RATIO);
  send({ size: [stage.clientWidth * ratio, stage.clientHeight * ratio] });
}

export function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen();
  else if (document.fullscreenEnabled) document.documentElement.requestFullscreen();
}

// Shows the header and the footer. They fade after a time without input, if `mayHide` allows it.
export function showBars(mayHide) {
  const main = stage.parentElement;
  main.classList.remove("idle");
  clearTimeout(idleTimer);
  const onIdle = () => {
    main.classList.toggle("idle", mayHide());
    idleTimer = setTimeout(onIdle, IDLE_MS);
  };
  idleTimer = setTimeout(onIdle, IDLE_MS);
}

new ResizeObserver(sendSize).observe(stage);
