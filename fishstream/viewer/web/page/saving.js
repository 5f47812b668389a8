// Downloads. Everything is saved by the browser; the server writes no file.

import { address, settled } from "./server.js";

const RECORDING_RATE = 30;
const RECORDING_BITS = 8e6; // a second

export function datedName(suffix) {
  const local = new Date(Date.now() - new Date().getTimezoneOffset() * 60000);
  const digits = local.toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
  return `fishstream-${digits}.${suffix}`;
}

export async function download(path, name) {
  await settled();
  save(address(path), name);
}

function save(href, name) {
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

// Records what an <img> shows. Returns the function that stops it and downloads the video.
export function record(picture) {
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [picture.naturalWidth, picture.naturalHeight];
  const context = canvas.getContext("2d");
  const copy = () => context.drawImage(picture, 0, 0, canvas.width, canvas.height);
  const recorder = new MediaRecorder(canvas.captureStream(), { videoBitsPerSecond: RECORDING_BITS });
  const timer = setInterval(copy, 1000 / RECORDING_RATE);
  recorder.ondataavailable = ({ data }) =>
    save(URL.createObjectURL(data), datedName(data.type.includes("mp4") ? "mp4" : "webm"));
  recorder.start();
  return () => {
    clearInterval(timer);
    recorder.stop();
  };
}
