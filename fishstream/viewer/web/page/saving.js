// Saves the profile, snapshots and recordings as downloads.

import { urlWithToken } from "./server.js";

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
  save(urlWithToken(path), `fishstream-${path}`);
}

export function saveSnapshot(jpeg) {
  const href = URL.createObjectURL(new Blob([jpeg], { type: "image/jpeg" }));
  save(href, datedName("jpg"));
  setTimeout(() => URL.revokeObjectURL(href), KEEP_BLOB_MS);
}

export const isRecording = () => recording !== null;

// `name` is the file that the server is recording now, or null. When it changes, the previous file
// is complete and is downloaded. That also works after a lost connection.
export function downloadFinishedRecording(name) {
  if (name === (recording?.name ?? null)) return;
  if (recording) save(urlWithToken(`recordings/${recording.name}`), recording.savedAs);
  recording = name && { name, savedAs: datedName("mp4") };
}
