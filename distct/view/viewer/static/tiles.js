// Fetch the parts of the three planes that the panes need, the most useful first.

import { X, Y, Z, element, request, view } from "./common.js";

const WHOLE_SIDE = 1024; // A slice of up to this side is one chunk, so it always comes in full.

/** A level's values in one plane: a whole slice, or a run's rows of a side plane. */
class Tile {
  constructor(wanted, normal, values) {
    Object.assign(this, wanted, { normal, values });
    this.index = indexIn(this.level, normal, this.cursor);
    this.width = normal === X ? this.level.rows : this.level.size;
    this.canvas = new OffscreenCanvas(this.width, values.length / this.width);
    this.rowStep = normal === Z ? this.level.factor : this.level.z_factor;
    this.top = this.run * this.level.run * this.rowStep;
  }

  /** It is out of date once the plane has moved, or a slab that it crosses has arrived. */
  get isCurrent() {
    return this.index === indexIn(this.level, this.normal) && this.written === writtenOf(this.slabs);
  }

  /** The picture under the grey window. What is not a number stays clear. */
  shaded() {
    const { low, high } = view, { canvas, values } = this;
    if (this.low === low && this.high === high) return canvas;
    const image = new ImageData(canvas.width, canvas.height), gain = 255 / (high - low || 1e-30);
    for (let k = 0, bytes = image.data; k < values.length; k++) {
      bytes[4 * k] = bytes[4 * k + 1] = bytes[4 * k + 2] = (values[k] - low) * gain;
      bytes[4 * k + 3] = Number.isNaN(values[k]) ? 0 : 255;
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    Object.assign(this, { low, high });
    return canvas;
  }

  valueAt(row, column) {
    const [j, i] = [Math.floor((row - this.top) / this.rowStep), Math.floor(column / this.level.factor)];
    return this.values[j * this.width + i];
  }
}

function indexIn(level, axis, cursor = view.cursor) {
  return Math.floor(cursor[axis] / (axis === Z ? level.z_factor : level.factor));
}

const writtenOf = (slabs) => String([view.volume.hasPreview, view.volume.damaged, view.volume.written.slice(...slabs)]);

/** A tile to ask for, which crosses `count` of the level's slices. */
function want(level, run, first, count) {
  const slab = (z) => (z * level.z_factor) / view.volume.slabHeight;
  const slabs = [Math.floor(slab(first)), Math.ceil(slab(first + count))];
  return { level, run, cursor: [...view.cursor], slabs, written: writtenOf(slabs) };
}

export const isFull = (level) => level.name === "mu" && level.stride === 1;

/** The coarsest level that still has a voxel for each pixel of those panes. */
function levelFor(panes) {
  const { levels } = view.volume;
  const pixels = (axis) => Math.max(...panes.map((pane) => pane.pixels(axis))) * devicePixelRatio;
  const isFine = (level) => level.factor * pixels(X) <= 1 && level.z_factor * pixels(Z) <= 1;
  return (!element("full").checked && levels.slice(0, -1).findLast(isFine)) || levels[0];
}

function wantedSlices(panes) {
  const { levels } = view.volume, first = levels.find((level) => level.size <= WHOLE_SIDE);
  const level = view.refines && first !== levels[0] ? levelFor(panes) : first;
  return [want(level, 0, indexIn(level, Z), 1)];
}

function wantedSides(panes) {
  const overview = view.volume.levels.at(-1), level = levelFor(panes);
  const wanted = [want(overview, 0, 0, overview.slices)];
  if (!view.refines || (overview.stride === 1 && overview.factor <= level.factor)) return wanted;
  const height = level.run * level.z_factor, runs = [];
  const reach = Math.max(...panes.map((pane) => pane.canvas.clientHeight / 2 / pane.pixels(Z)));
  for (let run = 0; run * level.run < level.slices; run++) {
    if (Math.abs((run + 0.5) * height - view.centre[Z]) < reach + height / 2) runs.push(run);
  }
  const distance = (run) => Math.abs((run + 0.5) * height - view.cursor[Z]);
  runs.sort((a, b) => distance(a) - distance(b));
  return [...wanted, ...runs.map((run) => want(level, run, run * level.run, level.run))];
}

/** Keeps the slice's pane, or the two side panes, supplied. One request is under way at a time. */
export class Loader {
  constructor(panes, onChange, onError) {
    Object.assign(this, { panes, onChange, onError, isBusy: false, hasFailed: false });
    this.isSlice = panes[0].normal === Z;
  }

  get wanted() {
    return (this.isSlice ? wantedSlices : wantedSides)(this.panes);
  }

  /** The first wanted tile that a pane lacks. */
  get next() {
    const serves = (one) => (tile) => tile.level === one.level && tile.run === one.run && tile.isCurrent;
    return this.wanted.find((one) => !this.panes.every((pane) => pane.tiles.some(serves(one))));
  }

  async load() {
    if (this.isBusy) return;
    this.isBusy = true;
    try {
      for (let wanted; (wanted = this.next); this.onChange([this])) await this.fetch(wanted);
      this.hasFailed = false;
    } catch (error) {
      // A picture of another place must not stand under this place's label.
      for (const pane of this.panes) pane.tiles = pane.tiles.filter((tile) => tile.isCurrent);
      this.hasFailed = true;
      this.onError(error);
    }
    this.isBusy = false;
    this.onChange([this]);
  }

  async fetch(wanted) {
    const { id, levels } = view.volume, { level, run } = wanted;
    const [z, y, x] = [Z, Y, X].map((axis) => indexIn(level, axis, wanted.cursor));
    const query = { id, level: levels.indexOf(level), ...(this.isSlice ? { z } : { run, y, x }) };
    const response = await request(this.isSlice ? "slice" : "sides", query);
    const values = new Float32Array(await response.arrayBuffer());
    const split = this.isSlice ? values.length : (values.length / (level.size + level.rows)) * level.size;
    this.panes.forEach((pane, k) => {
      const tile = new Tile(wanted, pane.normal, k ? values.subarray(split) : values.subarray(0, split));
      const stays = (old) => old.isCurrent && (old.level !== level || old.run !== run);
      const fineness = (one) => levels.indexOf(one.level);
      // Finer tiles are drawn over coarser ones.
      pane.tiles = [...pane.tiles.filter(stays), tile].sort((a, b) => fineness(b) - fineness(a));
    });
  }
}
