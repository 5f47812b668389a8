// Mouse, touch and wheel on the picture, as commands.

import { send } from "./server.js";

const WHEEL_PIXELS = 100; // one notch
const STEPS_PER_DOUBLING = 10; // of the distance between two fingers

export function followGestures(element, isAiming) {
  const pointers = new Map();

  function placeOf(event) {
    const box = element.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  }

  function spread() {
    const [first, second] = pointers.values();
    return Math.max(Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY), 1);
  }

  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    if (pointers.size === 1) send({ [isAiming() ? "aim" : "pick"]: placeOf(event) });
  });

  element.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    const spreadBefore = pointers.size > 1 && spread();
    pointers.set(event.pointerId, event);
    if (spreadBefore) {
      send({ zoom: Math.log2(spread() / spreadBefore) * STEPS_PER_DOUBLING });
    } else if (isAiming()) {
      send({ aim: placeOf(event) });
    } else {
      const moved = [event.clientX - before.clientX, event.clientY - before.clientY];
      send({ drag: moved.map((pixels) => pixels / element.clientWidth) });
    }
  });

  for (const type of ["pointerup", "pointercancel"]) {
    element.addEventListener(type, (event) => pointers.delete(event.pointerId));
  }

  function onWheel(event) {
    event.preventDefault();
    const isInPixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL;
    const notches = isInPixels ? event.deltaY / WHEEL_PIXELS : event.deltaY;
    send({ zoom: -Math.max(-1, Math.min(notches, 1)) });
  }
  element.addEventListener("wheel", onWheel, { passive: false });
}
