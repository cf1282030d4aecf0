// One plane on a canvas: where its voxels lie, and how it is drawn.

import { X, Y, Z, clamp, coordinate, element, lengthInWords, lengthUnit, middleOf, spacing, view } from "./common.js";
import { drawOverlays } from "./overlays.js";

const PLANES = ["slice", "row", "column"];
const HATCHES = { unwritten: ["#2a5ca855", "#5b9bffaa"], damaged: ["#7a1410", "#ff6a5e"] };

function hatching(context, ground, line) {
  const cell = new OffscreenCanvas(14, 14), pen = cell.getContext("2d");
  Object.assign(pen, { fillStyle: ground, strokeStyle: line });
  pen.fillRect(0, 0, 14, 14);
  pen.stroke(new Path2D("M0 14L14 0"));
  return context.createPattern(cell, "repeat");
}

/** Why a slab has no values of its own: "damaged", "unwritten", or nothing. */
export function lackOf(slab) {
  if (view.volume.damaged.includes(slab)) return "damaged";
  return view.volume.written[slab] ? "" : "unwritten";
}

export class Pane {
  /** The pane in the element `id`, of the plane across the axis `normal`. */
  constructor(id, normal) {
    const section = element(id), part = (selector) => section.querySelector(selector);
    section.append(element("pane").content.cloneNode(true));
    Object.assign(this, { normal, across: normal === X ? Y : X, down: normal === Z ? Y : Z });
    Object.assign(this, { canvas: part("canvas"), slider: part("input"), label: part("output") });
    Object.assign(this, { scale: part(".scale"), detail: part(".detail"), tiles: [] });
    this.slider.max = view.volume.shape[normal] - 1;
    part(".picture").ariaLabel = `The ${id} plane`;
    part(".axes").textContent = `${id[0]} →\u2003${id[1]} ↑`;
  }

  /** The screen pixels that a voxel spans along an axis. At zoom 1 the whole plane fits. */
  pixels(axis) {
    const { shape, voxel } = view.volume, extent = (one) => shape[one] * voxel[one];
    const { clientWidth, clientHeight } = this.canvas;
    const fit = Math.min(clientWidth / extent(this.across), clientHeight / extent(this.down));
    return fit * view.zoom * voxel[axis];
  }

  /** The same with a sign, so that coordinates grow to the right and upwards. */
  step(axis) {
    return this.pixels(axis) * Math.sign(spacing(axis)) * (axis === this.across ? 1 : -1);
  }

  middle(axis) {
    return (axis === this.across ? this.canvas.clientWidth : this.canvas.clientHeight) / 2;
  }

  toScreen(axis, place) {
    return this.middle(axis) + (place - view.centre[axis]) * this.step(axis);
  }

  /** The place under a pointer's event. */
  placeOf(event) {
    const place = middleOf(view.cursor), box = this.canvas.getBoundingClientRect();
    const offsets = [[this.across, event.clientX - box.left], [this.down, event.clientY - box.top]];
    for (const [axis, offset] of offsets) {
      place[axis] = view.centre[axis] + (offset - this.middle(axis)) / this.step(axis);
    }
    return place;
  }

  /** The value at a voxel of this plane, and its level, from the finest tile that has it now. */
  readingAt(voxel) {
    const read = (tile) => ({ level: tile.level, value: tile.valueAt(voxel[this.down], voxel[this.across]) });
    return this.tiles.filter((tile) => tile.isCurrent).map(read).findLast(({ value }) => value !== undefined);
  }

  draw() {
    const { canvas, normal } = this, context = canvas.getContext("2d"), index = view.cursor[normal];
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    context.save();
    context.clip(this.box(0, view.volume.shape[this.down]));
    for (const tile of this.tiles) this.drawTile(context, tile);
    this.hatchLacking(context);
    context.restore();
    context.scale(devicePixelRatio, devicePixelRatio);
    drawOverlays(this, context);
    this.drawScale();
    this.slider.value = index;
    this.label.value = `${coordinate(normal, index)} ${lengthUnit()} (${PLANES[normal]} ${index})`;
  }

  /** The left, top, width and height, in the canvas's own pixels, of those rows and columns. */
  bounds(top, bottom, columns) {
    const at = (axis, place) => Math.round(this.toScreen(axis, place) * devicePixelRatio);
    const [x, y] = [at(this.across, 0), at(this.down, top)];
    return [x, y, at(this.across, columns) - x, at(this.down, bottom) - y];
  }

  box(top, bottom) {
    const path = new Path2D();
    path.rect(...this.bounds(top, bottom, view.volume.shape[this.across]));
    return path;
  }

  drawTile(context, tile) {
    const image = tile.shaded(), { factor } = tile.level, bottom = tile.top + image.height * tile.rowStep;
    const [x, y, width, height] = this.bounds(tile.top, bottom, image.width * factor);
    if (Math.max(y, y + height) < 0 || Math.min(y, y + height) > this.canvas.height) return;
    // What shows through a tile is a voxel without a value, in a colour that no value has.
    context.fillStyle = "#16294a";
    context.fillRect(x, y, width, height);
    // Magnified voxels keep their edges. Shrunken ones are averaged, so that none is skipped.
    context.imageSmoothingEnabled = factor > 1 || this.pixels(this.across) * devicePixelRatio < 2;
    context.imageSmoothingQuality = Math.abs(width) < image.width ? "high" : "low";
    context.setTransform(width / image.width, 0, 0, height / image.height, x, y);
    context.drawImage(image, 0, 0);
    context.resetTransform();
  }

  hatchLacking(context) {
    const { written, slabHeight, shape } = view.volume, isSlice = this.normal === Z;
    for (const slab of isSlice ? [Math.floor(view.cursor[Z] / slabHeight)] : written.keys()) {
      if (!lackOf(slab)) continue;
      context.fillStyle = hatching(context, ...HATCHES[lackOf(slab)]);
      context.fill(isSlice ? this.box(0, shape[Y]) : this.box(slab * slabHeight, (slab + 1) * slabHeight));
    }
  }

  /** A bar of 1, 2 or 5 times a power of ten. */
  drawScale() {
    const perUnit = this.pixels(X) / view.volume.voxel[X];
    const most = clamp(this.canvas.clientWidth / 3, 60, 200) / perUnit;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = power * ([5, 2].find((times) => times * power <= most) ?? 1);
    this.scale.style.width = `${length * perUnit}px`;
    this.scale.textContent = lengthInWords(length);
  }
}
