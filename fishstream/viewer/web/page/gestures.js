// Mouse, touch and wheel on the picture, as commands.

import { send } from "./server.js";

const WHEEL_PIXELS = 100; // one notch
const TAP_PIXELS = 24; // how far a tap may slide, and how far apart two may be
const DOUBLE_TAP_MS = 400;

const distance = (first, second) =>
  Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY);

export function followGestures(element, { isAiming, onDoubleTap }) {
  const pointers = new Map();
  let pressed = null; // the event that began what may still be a tap
  let lastTap = null;

  function placeOf(event) {
    const box = element.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  }

  const spread = () => Math.max(distance(...pointers.values()), 1);

  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    pressed = pointers.size === 1 ? event : null;
    if (pressed) send({ point: placeOf(event) });
  });

  element.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    if (pressed && distance(pressed, event) > TAP_PIXELS) pressed = null;
    const spreadBefore = pointers.size > 1 && spread();
    pointers.set(event.pointerId, event);
    // The scene follows the middle of the fingers.
    const moved = [event.clientX - before.clientX, event.clientY - before.clientY];
    const drag = moved.map((pixels) => pixels / pointers.size / element.clientWidth);
    const pinch = spreadBefore ? { magnify: spread() / spreadBefore } : {};
    if (!isAiming()) send({ drag, ...pinch });
    else send(spreadBefore ? pinch : { point: placeOf(event) });
  });

  // Browsers differ in whether two taps make a dblclick.
  element.addEventListener("pointerup", (event) => {
    if (!pointers.delete(event.pointerId)) return;
    const isSoon = lastTap && event.timeStamp - lastTap.timeStamp < DOUBLE_TAP_MS;
    const isSecond = pressed && isSoon && distance(lastTap, event) < TAP_PIXELS;
    lastTap = pressed && !isSecond ? event : null;
    if (isSecond && !isAiming()) onDoubleTap(placeOf(event));
  });
  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));

  function onWheel(event) {
    event.preventDefault();
    const isInPixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL;
    const amount = isInPixels ? event.deltaY / WHEEL_PIXELS : event.deltaY;
    const notches = -Math.max(-1, Math.min(amount, 1));
    // A pinch on a touchpad comes as the wheel with Ctrl, and the logarithm of its scale.
    const zoom = event.ctrlKey ? { magnify: Math.exp(notches) } : { zoom: notches };
    send({ pick: placeOf(event), ...zoom });
  }
  element.addEventListener("wheel", onWheel, { passive: false });
}
