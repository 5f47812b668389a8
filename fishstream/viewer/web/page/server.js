// Talking to the server. Commands go one at a time, so that they arrive in order.

const POLL_MS = 300;
const PATIENCE_MS = 5000;
const MOST_WAITING = 32;

const token = new URLSearchParams(location.search).get("token");
const waiting = [];
let isSending = false;
let listener = () => {};

export function address(path, query = {}) {
  const search = new URLSearchParams(token === null ? query : { ...query, token }).toString();
  return search ? `${path}?${search}` : path;
}

// The listener gets each new state, or null while the server does not answer.
export function watch(onState) {
  listener = onState;
  const poll = () => waiting.length || isSending || send(null);
  setInterval(poll, POLL_MS);
  poll();
}

// A command that is still waiting takes in the next of its kind, so a slow link builds no backlog.
export function send(command) {
  const last = waiting.at(-1);
  if (last?.drag && command.drag) {
    last.drag = last.drag.map((moved, axis) => moved + command.drag[axis]);
  } else if (last?.zoom && command.zoom) {
    last.zoom += command.zoom;
  } else if (last && ["aim", "seek"].some((name) => name in last && name in command)) {
    Object.assign(last, command);
  } else if (waiting.length < MOST_WAITING) {
    waiting.push(command);
  }
  if (!isSending) sendAll();
}

// Resolves once every command so far has been answered.
export async function settled() {
  while (isSending) await new Promise((resolve) => setTimeout(resolve, 10));
}

async function sendAll() {
  isSending = true;
  try {
    while (waiting.length) {
      const command = waiting.shift();
      const signal = AbortSignal.timeout(PATIENCE_MS);
      const headers = { "Content-Type": "application/json" };
      const post = { method: "POST", headers, body: JSON.stringify(command), signal };
      const response = await (command
        ? fetch(address("control"), post)
        : fetch(address("state.json"), { signal }));
      if (response.ok || !command) listener(await response.json());
    }
  } catch {
    waiting.length = 0;
    listener(null);
  }
  isSending = false;
}
