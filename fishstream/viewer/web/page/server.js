// The connection to the server: one WebSocket, which reconnects for as long as the page is open.

const TICK_MS = 1000; // the server sends the state this often
const STALE_TICKS = 4; // of silence, after which the page says that it has no connection
const LOST_TICKS = 20; // of silence, after which it reconnects
const UNAUTHORIZED = 401;

const token = new URLSearchParams(location.search).get("token");
let socket = null;

export function urlWithToken(path) {
  return token === null ? path : `${path}?${new URLSearchParams({ token })}`;
}

export function send(command) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(command));
}

// `listeners.onPicture` gets a JPEG, and resolves once it is shown. The picture is then
// acknowledged, which allows the server to send another.
export function connect(listeners) {
  const url = new URL(urlWithToken("socket"), location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const connection = (socket = new WebSocket(url));
  let shown = Promise.resolve();
  let silentTicks = 0;

  // A lost network sends no close event. This counts ticks and not time, because a busy browser
  // lets time pass without reading the messages that have arrived.
  const watchdog = setInterval(() => {
    silentTicks += 1;
    if (silentTicks === STALE_TICKS) listeners.onMessage({ state: null });
    if (silentTicks === LOST_TICKS) disconnect();
  }, TICK_MS);

  function disconnect() {
    clearInterval(watchdog);
    connection.onopen = connection.onmessage = connection.onclose = null;
    connection.close();
    listeners.onMessage({ state: null });
    setTimeout(() => reconnect(listeners), TICK_MS);
  }

  connection.onopen = listeners.onOpen;
  connection.onclose = disconnect;
  connection.onmessage = ({ data }) => {
    silentTicks = 0;
    if (typeof data === "string") {
      listeners.onMessage(JSON.parse(data));
      return;
    }
    const acknowledge = () => connection.readyState === WebSocket.OPEN && connection.send("shown");
    shown = shown.then(() => listeners.onPicture(data)).then(acknowledge, acknowledge);
  };
}

// If the server has restarted with another token, the page reloads to get the token form.
async function reconnect(listeners) {
  const signal = AbortSignal.timeout(STALE_TICKS * TICK_MS);
  const response = await fetch(urlWithToken("state.json"), { signal }).catch(() => null);
  if (response?.status === UNAUTHORIZED) location.reload();
  else connect(listeners);
}
