// What the pointer, the keys and the buttons do. Each calls `update` when it has changed the view.

import { X, Y, Z, clamp, coordinate, element, lengthUnit, middleOf, rounded, toPlace, view } from "./common.js";
import { lackOf } from "./pane.js";
import { isFull } from "./tiles.js";

const DRAG = 4; // A pointer that moves by fewer pixels has clicked.
const FEWEST_VOXELS = 8; // Zooming stops at about so many voxels across.
const PAN_PIXELS = 40;
const ARROWS = { ArrowUp: [0, -1], ArrowDown: [0, 1], ArrowLeft: [-1, 0], ArrowRight: [1, 0] }; // on the screen
const STEPS = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 10, PageDown: -10 };
const ZOOMS = { "+": Math.SQRT2, "=": Math.SQRT2, "-": Math.SQRT1_2, 0: 0 };

const isInside = (place) => place.every((at, axis) => at >= 0 && at < view.volume.shape[axis]);

export function moveTo(place) {
  view.cursor = place.map((at, axis) => clamp(Math.floor(at), 0, view.volume.shape[axis] - 1));
}

export function fit() {
  view.zoom = 1;
  view.centre = view.volume.shape.map((size) => size / 2);
}

export function panTo(centre) {
  view.centre = centre.map((at, axis) => clamp(at, 0, view.volume.shape[axis]));
}

/** Zoom so that the place `fixed` stays where it is on the screen. */
function zoomBy(factor, fixed = middleOf(view.cursor)) {
  const most = Math.max(Math.max(...view.volume.shape) / FEWEST_VOXELS, 1);
  const zoom = clamp(view.zoom * factor, 1, most);
  panTo(fixed.map((at, axis) => at + ((view.centre[axis] - at) * view.zoom) / zoom));
  view.zoom = zoom;
  if (zoom === 1 && factor < 1) fit();
}

function setRulerEnd(place) {
  view.ruler = view.ruler.length === 1 ? [...view.ruler, place] : [place];
}

/** The voxel under the pointer, or else the one at the cross-hair, as the planes now stand. */
export function showReadout(panes) {
  const pointed = view.pointer?.pane.placeOf(view.pointer.event), isPointed = pointed && isInside(pointed);
  const voxel = isPointed ? pointed.map(Math.floor) : view.cursor;
  const { value, level } = (isPointed ? view.pointer.pane : panes[0]).readingAt(voxel) ?? {};
  let reading = "mu = …";
  if (Number.isNaN(value) || lackOf(Math.floor(voxel[Z] / view.volume.slabHeight))) reading = "no value";
  else if (level) reading = `mu ${isFull(level) ? "=" : "≈"} ${rounded(value, 4)} ${view.volume.unit}`;
  const place = [X, Y, Z].map((axis) => coordinate(axis, voxel[axis])).join("   ");
  element("readout").textContent = `${place} ${lengthUnit()}     ${reading}`;
}

/** Do what a key means in that pane, and say whether it means anything. */
function pressKey(pane, { key, shiftKey, ctrlKey, altKey, metaKey }) {
  const [right, down] = ARROWS[key] ?? [], along = (axis) => (axis === pane.across ? right : axis === pane.down ? down : 0);
  const pan = (pixels) => panTo(view.centre.map((at, axis) => at + (along(axis) * pixels) / pane.step(axis)));
  if (key in ARROWS && (ctrlKey || altKey)) pan(PAN_PIXELS);
  else if (ctrlKey || altKey || metaKey) return false;
  else if (key in ARROWS && shiftKey) {
    moveTo(view.cursor.map((index, axis) => index + along(axis) * Math.sign(pane.step(axis))));
    const axis = right ? pane.across : pane.down, offset = pane.toScreen(axis, view.cursor[axis] + 0.5) - pane.middle(axis);
    if (offset * along(axis) > pane.middle(axis)) pan(Math.abs(offset) - pane.middle(axis) + PAN_PIXELS);
  } else if (key in STEPS) moveTo(view.cursor.with(pane.normal, view.cursor[pane.normal] + STEPS[key]));
  else if (key in ZOOMS) zoomBy(ZOOMS[key]);
  else if (key.toLowerCase() === "m") setRulerEnd(middleOf(view.cursor));
  else if (key === "Escape") view.ruler = [];
  else return false;
  if (!(key in STEPS) || shiftKey) view.pointer = null; // The readout then follows the cross-hair.
  return true;
}

/** Two or three numbers, as x, y and z. Where spaces or semicolons part them, a comma is a point. */
function goTo(text) {
  const plain = text.replaceAll("−", "-"), isDecimal = /;|\d\s+-?\d/.test(plain) && !plain.includes(".");
  const numbers = (isDecimal ? plain.replace(/(\d),(\d)/g, "$1.$2") : plain).match(/-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?/gi) ?? [];
  if (numbers.length !== 2 && numbers.length !== 3) return `Give x, y and z in ${lengthUnit()}, such as 1.5, -2, 0.`;
  const place = middleOf(view.cursor).map((at, axis) => (numbers[X - axis] ? toPlace(axis, Number(numbers[X - axis])) : at));
  if (!isInside(place)) return "That place is outside the volume.";
  moveTo(place);
  if (view.zoom > 1) panTo(place);
  view.pointer = null;
  return "";
}

export function connectPane(pane, update, onPoint) {
  const { canvas, normal } = pane;
  const stepTo = (index) => (moveTo(view.cursor.with(normal, index)), update());
  let press = null;
  canvas.onpointerdown = (event) => {
    if (event.button) return;
    press = { event, place: pane.placeOf(event), isDrag: false };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    view.pointer = { pane, event };
    if (!press) return onPoint();
    press.isDrag ||= Math.hypot(event.x - press.event.x, event.y - press.event.y) > DRAG;
    if (!press.isDrag) return;
    const place = pane.placeOf(event);
    panTo(view.centre.map((at, axis) => (axis === normal ? at : at + press.place[axis] - place[axis])));
    update();
  };
  canvas.onpointerup = () => {
    const act = element("ruler").ariaPressed === "true" ? setRulerEnd : moveTo;
    if (press && !press.isDrag) act(press.place);
    press = null;
    update();
  };
  canvas.onpointercancel = () => (press = null);
  canvas.onpointerleave = () => ((view.pointer = null), onPoint());
  canvas.onwheel = (event) => {
    event.preventDefault();
    const turn = event.deltaY || event.deltaX; // With Shift, some systems scroll sideways.
    if (event.shiftKey) return stepTo(view.cursor[normal] - Math.sign(turn));
    zoomBy(2 ** clamp(-turn / 300, -0.5, 0.5), pane.placeOf(event));
    update();
  };
  canvas.parentNode.onkeydown = (event) => {
    if (event.target === pane.detail || !pressKey(pane, event)) return;
    event.preventDefault();
    update();
  };
  pane.slider.oninput = () => stepTo(pane.slider.valueAsNumber);
  pane.detail.onclick = () => {
    element("full").checked ||= view.refines;
    update();
  };
}

export function connectButtons(update) {
  element("zoom_in").onclick = () => (zoomBy(Math.SQRT2), update());
  element("zoom_out").onclick = () => (zoomBy(Math.SQRT1_2), update());
  element("fit").onclick = () => (fit(), update());
  for (const id of ["marks", "rings", "full", "outline", "deviation"]) element(id).onchange = update;
  element("ruler").onclick = ({ target }) => {
    target.ariaPressed = String(target.ariaPressed !== "true");
    view.ruler = [];
    update();
  };
  element("go").onsubmit = (event) => {
    event.preventDefault();
    element("place_error").textContent = goTo(element("place").value);
    update();
  };
}
