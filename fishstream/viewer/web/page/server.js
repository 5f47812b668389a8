// Talking to the server, over one WebSocket that is opened again for as long as the page is.

const TICK_MS = 1000; // the server sends the state this often
const STALE_TICKS = 4;
const LOST_TICKS = 20;
const UNAUTHORIZED = 401;

const token = new URLSearchParams(location.search).get("token");
let socket = null;

export function address(path) {
  return token === null ? path : `${path}?${new URLSearchParams({ token })}`;
}

export function send(command) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(command));
}

// `onPicture` gets a JPEG and resolves once it is shown. Until then the server holds back others.
export function connect(listeners) {
  const url = new URL(address("socket"), location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const own = (socket = new WebSocket(url));
  let shown = Promise.resolve();
  let silentTicks = 0;

  // A network that has gone sends no close event. Ticks are counted, since a browser that was busy
  // has let time pass without reading what came.
  const watchdog = setInterval(() => {
    silentTicks += 1;
    if (silentTicks === STALE_TICKS) listeners.onMessage({ state: null });
    if (silentTicks === LOST_TICKS) giveUp();
  }, TICK_MS);

  function giveUp() {
    clearInterval(watchdog);
    own.onopen = own.onmessage = own.onclose = null;
    own.close();
    listeners.onMessage({ state: null });
    setTimeout(() => connectAgain(listeners), TICK_MS);
  }

  own.onopen = listeners.onOpen;
  own.onclose = giveUp;
  own.onmessage = ({ data }) => {
    silentTicks = 0;
    if (typeof data === "string") {
      listeners.onMessage(JSON.parse(data));
      return;
    }
    const confirm = () => own.readyState === WebSocket.OPEN && own.send("shown");
    shown = shown.then(() => listeners.onPicture(data)).then(confirm, confirm);
  };
}

// A server that came back with another token answers the page with the form.
async function connectAgain(listeners) {
  const signal = AbortSignal.timeout(STALE_TICKS * TICK_MS);
  const response = await fetch(address("state.json"), { signal }).catch(() => null);
  if (response?.status === UNAUTHORIZED) location.reload();
  else connect(listeners);
}
