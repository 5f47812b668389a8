// Turns mouse, touch and wheel events on the picture into commands for the server.

import { send } from "./server.js";

const WHEEL_PIXELS = 100; // one notch
const TAP_PIXELS = 24; // how far a tap may slide, and how far apart two may be
const DOUBLE_TAP_MS = 400;

const distance = (first, second) =>
  Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY);

// `isAiming` tells whether the source is shown, where a pointer aims the view and does not drag it.
export function handleGestures(element, { isAiming, onDoubleTap }) {
  const pointers = new Map();
  let tapStart = null; // the pointerdown event, for as long as the gesture may still be a tap
  let lastTap = null;

  // Returns fractions of the element's width and height.
  function positionOf(event) {
    const box = element.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  }

  const pinchDistance = () => Math.max(distance(...pointers.values()), 1);

  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    tapStart = pointers.size === 1 ? event : null;
    if (tapStart) send({ point: positionOf(event) });
  });

  element.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    if (tapStart && distance(tapStart, event) > TAP_PIXELS) tapStart = null;
    const previousPinch = pointers.size > 1 && pinchDistance();
    pointers.set(event.pointerId, event);
    // The scene follows the midpoint of the fingers.
    const moved = [event.clientX - before.clientX, event.clientY - before.clientY];
    const drag = moved.map((pixels) => pixels / pointers.size / element.clientWidth);
    const pinch = previousPinch ? { magnify: pinchDistance() / previousPinch } : {};
    if (!isAiming()) send({ drag, ...pinch });
    else send(previousPinch ? pinch : { point: positionOf(event) });
  });

  // Double taps are detected here, because not every browser sends a dblclick for them.
  element.addEventListener("pointerup", (event) => {
    if (!pointers.delete(event.pointerId)) return;
    const isSoon = lastTap && event.timeStamp - lastTap.timeStamp < DOUBLE_TAP_MS;
    const isSecond = tapStart && isSoon && distance(lastTap, event) < TAP_PIXELS;
    lastTap = tapStart && !isSecond ? event : null;
    if (isSecond && !isAiming()) onDoubleTap(positionOf(event));
  });
  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));

  function onWheel(event) {
    event.preventDefault();
    const isInPixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL;
    const amount = isInPixels ? event.deltaY / WHEEL_PIXELS : event.deltaY;
    const notches = -Math.max(-1, Math.min(amount, 1));
    // A pinch on a touchpad arrives as Ctrl and the wheel, with the logarithm of its scale as delta.
    const zoom = event.ctrlKey ? { magnify: Math.exp(notches) } : { zoom: notches };
    send({ pick: positionOf(event), ...zoom });
  }
  element.addEventListener("wheel", onWheel, { passive: false });
}
