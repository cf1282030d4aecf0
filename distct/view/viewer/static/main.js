// Put the page together, and follow the store as it is written.

import { readAddress, writeAddress } from "./address.js";
import { X, Y, Z, element, lengthUnit, request, rounded, view, voxelCount } from "./common.js";
import { connectButtons, connectPane, fit, moveTo, showReadout } from "./controls.js";
import { FlawList } from "./flaws.js";
import { loadSurfaces, showMeasured } from "./overlays.js";
import { Pane, lackOf } from "./pane.js";
import { showProgress, showVerdicts } from "./status.js";
import { Loader, isFull } from "./tiles.js";
import { connectWindow, settleWindow } from "./window.js";

const POLL_MS = 1000;
const REFINED_UNASKED = 2 ** 24; // The side planes of a volume with more voxels start coarse.
const main = document.querySelector("main"), flaws = new FlawList(update, redraw), undrawn = new Set();
let panes = [], loaders = [], isTouched = false, hasPicture = false;

/** Say on a pane whatever keeps it from showing every voxel, since that could hide a flaw. */
function labelDetail(pane, loader) {
  const { level } = loader.wanted.at(-1), { damaged, slabHeight, hasPreview } = view.volume;
  const lack = pane.normal === Z ? lackOf(Math.floor(view.cursor[Z] / slabHeight)) : damaged.length && "damaged";
  let text = "";
  if (loader.hasFailed) text = "Could not be read";
  else if (loader.isBusy) text = "Loading…";
  else if (lack === "damaged") text = "Red slices are lost";
  else if (lack) text = hasPreview ? "Coarse preview" : "Not written yet";
  else if (!isFull(level)) text = view.refines ? `1/${level.factor} resolution: show all` : "Coarse: sharpen";
  const disabled = Boolean(loader.hasFailed || loader.isBusy || lack);
  Object.assign(pane.detail, { textContent: text, hidden: !text, disabled });
}

/** Draw the panes of those loaders in the next frame. */
function redraw(changed = loaders) {
  main.ariaBusy = "true";
  if (!undrawn.size) requestAnimationFrame(draw);
  for (const loader of changed) undrawn.add(loader);
}

function draw() {
  for (const loader of settleWindow(panes) ? loaders : undrawn) {
    for (const pane of loader.panes) {
      pane.draw();
      labelDetail(pane, loader);
    }
  }
  undrawn.clear();
  showReadout(panes);
  showMeasured();
  main.ariaBusy = String(loaders.some((loader) => loader.isBusy));
  if (hasPicture || main.ariaBusy === "true") return;
  hasPicture = true;
  flaws.refresh();
}

function load() {
  for (const loader of loaders) loader.load();
  loadSurfaces(redraw, showError);
  redraw();
}

/** The user has changed the view. */
function update() {
  view.refines = isTouched = true;
  flaws.followCursor();
  writeAddress();
  load();
}

function showError(error) {
  element("error").textContent = error.message;
}

function begin(volume) {
  const { shape, voxel } = volume, isLone = shape[Z] === 1;
  view.volume = volume;
  view.refines = voxelCount() <= REFINED_UNASKED;
  moveTo(shape.map((size) => size / 2));
  fit();
  if (readAddress()) view.refines = isTouched = true;
  onhashchange = () => (readAddress(), update(), flaws.refresh());
  const sides = [X, Y, Z].map((axis) => rounded(voxel[axis])), isCubic = sides[0] === sides[2];
  const size = `${isCubic ? sides[0] : sides.join(" × ")} ${lengthUnit()}`;
  element("size").textContent = `${shape.toReversed().join(" × ")} voxels of ${size}`;
  element("unit").textContent = volume.unit;
  document.querySelector("aside").hidden = false;
  main.classList.toggle("lone", isLone);
  const groups = [[new Pane("xy", Z)], ...(isLone ? [] : [[new Pane("xz", Y), new Pane("yz", X)]])];
  panes = groups.flat();
  loaders = groups.map((group) => new Loader(group, redraw, showError));
  for (const pane of panes) connectPane(pane, update, () => showReadout(panes));
  connectButtons(update);
  connectWindow(panes, () => (writeAddress(), redraw()));
  new ResizeObserver(load).observe(main);
}

/** Until the user takes over, show the slice nearest to the middle that has anything to show. */
function goToWritten() {
  const { written, hasPreview, slabHeight, shape } = view.volume, middle = Math.floor(shape[Z] / 2);
  const slices = [...Array(shape[Z]).keys()].filter((z) => written[Math.floor(z / slabHeight)]);
  slices.sort((a, b) => Math.abs(a - middle) - Math.abs(b - middle));
  view.cursor[Z] = hasPreview ? middle : (slices[0] ?? middle);
}

function follow(state) {
  document.title = element("store").textContent = state.name;
  if (view.volume && state.id !== view.volume.id) {
    history.replaceState(null, "", location.pathname); // The new volume may have another shape and scale.
    return location.reload();
  }
  showProgress(state);
  if (!state.id) return;
  const newsOf = (one) => JSON.stringify([one?.hasPreview, one?.written, one?.damaged, one?.findings]);
  const isNews = newsOf(state) !== newsOf(view.volume);
  showVerdicts(state);
  if (!view.volume) begin(state);
  view.volume = { ...state, levels: view.volume.levels }; // The tiles know their levels by identity.
  if (isNews && !isTouched) goToWritten();
  if (isNews || loaders.some((loader) => loader.hasFailed)) load();
  if (hasPicture) flaws.refresh();
}

async function poll() {
  try {
    follow(await (await request("state")).json());
    if (!loaders.some((loader) => loader.hasFailed)) element("error").textContent = "";
  } catch (error) {
    showError(error);
  }
  setTimeout(poll, POLL_MS);
}

poll();
