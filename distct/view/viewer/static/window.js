// The grey window: set from the values on show, until the user sets it.

import { element, rounded, view } from "./common.js";

const SAMPLES = 20000; // of each tile
const TAIL = 0.001; // This share of the values lies beyond each end of the automatic window.

function show() {
  for (const end of ["low", "high"]) {
    element(`${end}_slider`).value = view[end];
    if (document.activeElement !== element(end)) element(end).value = rounded(view[end], 4);
  }
}

/** The sliders reach well past the window, and a key moves a field by about a hundredth of it. */
function spanControls() {
  const span = view.high - view.low || 1, step = 10 ** Math.round(Math.log10(Math.abs(span) / 100));
  for (const end of ["low", "high"]) {
    Object.assign(element(`${end}_slider`), { min: view.low - span / 4, max: view.high + span });
    element(end).step = rounded(step);
  }
  show();
}

export function setWindow(low, high) {
  Object.assign(view, { low, high, isGreySet: true });
  spanControls();
}

function fitTo(panes) {
  const sample = [];
  for (const { values } of panes.flatMap((pane) => pane.tiles.slice(0, 1))) {
    const step = 2 * Math.floor(values.length / SAMPLES / 2) + 1;
    for (let k = 0; k < values.length; k += step) if (Number.isFinite(values[k])) sample.push(values[k]);
  }
  if (!sample.length) return false;
  const sorted = Float32Array.from(sample).sort(), tail = Math.floor(TAIL * sorted.length);
  [view.low, view.high] = [sorted[tail], sorted.at(-1 - tail)];
  spanControls();
  return view.high > view.low;
}

/**
 * Fit the window to a volume that is still arriving, and say whether that was done. Afterwards it
 * stays as it is, so that a grey means the same from one plane to the next.
 */
export function settleWindow(panes) {
  if (view.isGreySet) return false;
  const isSpread = fitTo(panes);
  view.isGreySet = isSpread && panes.every((pane) => pane.tiles.length) && view.volume.written.every(Boolean);
  return true;
}

export function connectWindow(panes, onChange) {
  for (const end of ["low", "high"]) {
    for (const input of [element(end), element(`${end}_slider`)]) {
      input.oninput = () => {
        if (!Number.isFinite(input.valueAsNumber)) return;
        [view[end], view.isGreySet] = [input.valueAsNumber, true];
        show();
        onChange();
      };
    }
  }
  element("auto").onclick = () => (fitTo(panes), onChange());
}
