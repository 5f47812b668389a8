// Downloads.

import { address } from "./server.js";

const KEEP_BLOB_MS = 60000;

let recording = null; // its name on the server, and the name to save it under

function datedName(suffix) {
  const local = new Date(Date.now() - new Date().getTimezoneOffset() * 60000);
  const digits = local.toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
  return `fishstream-${digits}.${suffix}`;
}

function save(href, name) {
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

export function download(path) {
  save(address(path), `fishstream-${path}`);
}

export function saveSnapshot(jpeg) {
  const href = URL.createObjectURL(new Blob([jpeg], { type: "image/jpeg" }));
  save(href, datedName("jpg"));
  setTimeout(() => URL.revokeObjectURL(href), KEEP_BLOB_MS);
}

export const isRecording = () => recording !== null;

// A file is fetched once the server no longer records into it, even after a lost connection.
export function followRecording(name) {
  if (name === (recording?.name ?? null)) return;
  if (recording) save(address(`recordings/${recording.name}`), recording.savedAs);
  recording = name && { name, savedAs: datedName("mp4") };
}
