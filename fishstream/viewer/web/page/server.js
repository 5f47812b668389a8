// Talking to the server, over one WebSocket that is opened again for as long as the page is.

const RETRY_MS = 1000;
const SILENCE_MS = 5000; // the server sends the state every second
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
  let watchdog = setTimeout(giveUp, SILENCE_MS);
  let shown = Promise.resolve();

  // A network that has gone sends no close event.
  function giveUp() {
    clearTimeout(watchdog);
    own.onopen = own.onmessage = own.onclose = null;
    own.close();
    listeners.onMessage({ state: null });
    setTimeout(() => connectAgain(listeners), RETRY_MS);
  }

  own.onopen = listeners.onOpen;
  own.onclose = giveUp;
  own.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(giveUp, SILENCE_MS);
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
  const signal = AbortSignal.timeout(SILENCE_MS);
  const response = await fetch(address("state.json"), { signal }).catch(() => null);
  if (response?.status === UNAUTHORIZED) location.reload();
  else connect(listeners);
}
