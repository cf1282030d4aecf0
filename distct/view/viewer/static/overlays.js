// What is drawn over a plane: the cross-hair, the flaws, the ruler, and the surfaces.

import { X, clamp, distance, element, lengthInWords, middleOf, request, rounded, toCoordinate, toPlace, view } from "./common.js";

const GAP = 14; // The cross-hair leaves so many pixels clear around its middle.
const COLOURS = { chosen: "#ffd23f", broken: "#ff3b30", flaw: "#ff9a4d", outline: "#3ddc84", ruler: "#ff5ce1" };
// A point of a surface is x, y and z, its normal, its deviation, its size, and whose it is.
const [NORMAL, DEVIATION, SIZE, IS_REFERENCE, COLUMNS] = [3, 6, 7, 8, 9];
let surfaces = { key: null, points: [] }, palette = [];

/** Fetch the surfaces once an overlay needs them, and again when the store has new ones. */
export async function loadSurfaces(redraw, onError) {
  const { id, findings, deviation } = view.volume, isWanted = element("outline").checked || element("deviation").checked;
  element("against_reference").hidden = !deviation;
  element("legend").hidden = !element("deviation").checked;
  if (!deviation) surfaces = { key: null, points: [] };
  if (!deviation || !isWanted || surfaces.key === findings) return;
  const own = (surfaces = { key: findings, points: [] });
  showLegend(deviation);
  try {
    own.points = new Float32Array(await (await request("surfaces", { id })).arrayBuffer());
    redraw();
  } catch (error) {
    own.key = null;
    onError(error);
  }
}

function showLegend({ tolerance, colours }) {
  const [low, canvas, high] = element("legend").children, pen = canvas.getContext("2d");
  const gradient = pen.createLinearGradient(0, 0, canvas.width, 0);
  colours.forEach((colour, k) => gradient.addColorStop(k / (colours.length - 1), colour));
  pen.fillStyle = gradient;
  pen.fillRect(0, 0, canvas.width, 1);
  const bytes = pen.getImageData(0, 0, canvas.width, 1).data;
  palette = Array.from({ length: canvas.width }, (_, k) => `rgb(${bytes.slice(4 * k, 4 * k + 3)})`);
  [low.textContent, high.textContent] = [`−${rounded(2 * tolerance)}`, `+${lengthInWords(2 * tolerance)}`];
}

const onScreen = (pane, place) => [pane.across, pane.down].map((axis) => pane.toScreen(axis, place[axis]));

function stroke(context, path, strokeStyle, lineWidth) {
  Object.assign(context, { strokeStyle, lineWidth, lineCap: "round" });
  context.stroke(path);
}

/** Each point stands for a small disc, which cuts the plane in a short line. */
function drawSurfaces(pane, context) {
  const { points } = surfaces, { across, down, normal } = pane, { tolerance } = view.volume.deviation;
  const level = toCoordinate(normal, view.cursor[normal] + 0.5);
  const outline = new Path2D(), byColour = palette.map(() => new Path2D());
  for (let k = 0; k < points.length; k += COLUMNS) {
    const height = level - points[k + X - normal], radius = 0.9 * points[k + SIZE];
    if (Math.abs(height) > radius) continue;
    const [u, v, w] = [across, down, normal].map((axis) => points[k + NORMAL + X - axis]), slope = u * u + v * v;
    const half = Math.sqrt((radius * radius - (height * height) / slope) / slope), shift = (-w * height) / slope;
    if (!(half > 0)) continue;
    const at = (axis, offset) => pane.toScreen(axis, toPlace(axis, points[k + X - axis] + offset));
    const [from, to] = [-half, half].map((way) => [at(across, shift * u - way * v), at(down, shift * v + way * u)]);
    const share = clamp(0.5 + points[k + DEVIATION] / (4 * tolerance), 0, 1), isTheirs = points[k + IS_REFERENCE];
    // A missing feature has points only on the reference.
    const isColoured = !isTheirs || Math.abs(points[k + DEVIATION]) > tolerance;
    for (const path of [isTheirs && outline, isColoured && byColour[Math.round(share * (palette.length - 1))]]) {
      if (path) (path.moveTo(...from), path.lineTo(...to));
    }
  }
  if (element("deviation").checked) {
    for (const path of byColour) stroke(context, path, "#000", 6);
    const worstLast = [...byColour.keys()].sort((a, b) => Math.abs(2 * a - palette.length) - Math.abs(2 * b - palette.length));
    for (const k of worstLast) stroke(context, byColour[k], palette[k], 4);
  }
  if (element("outline").checked) stroke(context, outline, COLOURS.outline, 1.5);
}

/** Ring a flaw if the plane cuts it, and give the ring's radius on the screen. */
function drawRing(pane, context, flaw, colour) {
  const { normal } = pane, { voxel } = view.volume, path = new Path2D();
  if (Math.abs(flaw.place[normal] - view.cursor[normal] - 0.5) > flaw.reach / 2 / voxel[normal] + 0.5) return 0;
  const radius = (flaw.ring / 2 / voxel[X]) * pane.pixels(X) + 2;
  path.arc(...onScreen(pane, flaw.place), radius, 0, 2 * Math.PI);
  stroke(context, path, colour, 2);
  return radius;
}

function drawMarks(pane, context) {
  const [x, y] = onScreen(pane, middleOf(view.cursor)), far = 1e5;
  const gap = (view.flaw?.place && drawRing(pane, context, view.flaw, COLOURS.chosen)) || GAP;
  for (const way of [-1, 1]) {
    stroke(context, new Path2D(`M${x + way * gap} ${y}h${way * far}M${x} ${y + way * gap}v${way * far}`), "#2fc4d6b0", 1);
  }
}

/** It is dashed where it leaves the plane. */
function drawRuler(pane, context) {
  const ends = view.ruler.map((place) => onScreen(pane, place)), path = new Path2D(`M${ends.join("L")}`);
  const isInPlane = view.ruler.every((place) => Math.floor(place[pane.normal]) === view.cursor[pane.normal]);
  for (const [x, y] of ends) path.rect(x - 3, y - 3, 6, 6);
  context.setLineDash(isInPlane ? [] : [3, 6]);
  stroke(context, path, COLOURS.ruler, 2);
  context.setLineDash([]);
}

export function showMeasured() {
  const isWaiting = element("ruler").ariaPressed === "true" || view.ruler.length;
  const prompt = isWaiting ? `Set its ${view.ruler.length ? "other" : "first"} end.` : "";
  element("measured").value = view.ruler.length === 2 ? lengthInWords(distance(...view.ruler)) : prompt;
}

export function drawOverlays(pane, context) {
  if (view.volume.deviation && (element("outline").checked || element("deviation").checked)) drawSurfaces(pane, context);
  for (const flaw of element("rings").checked ? view.flaws : []) {
    drawRing(pane, context, flaw, flaw.broken ? COLOURS.broken : COLOURS.flaw);
  }
  if (element("marks").checked) drawMarks(pane, context);
  if (view.ruler.length) drawRuler(pane, context);
}
