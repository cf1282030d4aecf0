// What the page's modules share. Axes are numbered as in the volume: z, y, x.

export const [Z, Y, X] = [0, 1, 2];

// Places are in voxels, and voxel k reaches from k to k + 1.
export const view = {
  volume: null, // The server's account of the store.
  cursor: [0, 0, 0], // The voxel in which the three planes meet.
  centre: [0, 0, 0], // The place in the middle of each pane.
  zoom: 1,
  low: 0,
  high: 1,
  isGreySet: false, // Once it is, a grey means the same from one plane to the next.
  refines: false, // A large volume's side planes stay coarse until the user does something.
  flaws: [],
  flaw: null, // The one that the cursor is in.
  ruler: [], // The places of its ends.
  pointer: null, // The pane that the pointer is over, and its latest event there.
};

export const element = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const voxelCount = () => view.volume.shape.reduce((a, b) => a * b);
export const lengthUnit = () => (view.volume.lengthUnit === "mm" ? "mm" : "px");
export const lengthInWords = (value) => (value === null ? "" : `${rounded(value)} ${lengthUnit()}`);
export const middleOf = (voxel) => voxel.map((index) => index + 0.5);
export const distance = (a, b) => Math.hypot(...a.map((at, axis) => (at - b[axis]) * view.volume.voxel[axis]));

/** From one voxel to the next along an axis, with its sign. */
export function spacing(axis) {
  const centres = view.volume.centres[axis];
  return view.volume.voxel[axis] * (centres.at(-1) >= centres[0] ? 1 : -1);
}

export const toCoordinate = (axis, place) => view.volume.centres[axis][0] + (place - 0.5) * spacing(axis);
export const toPlace = (axis, value) => (value - view.volume.centres[axis][0]) / spacing(axis) + 0.5;

/** A place's coordinate, to a tenth of a voxel or better. */
export function inDecimals(axis, place) {
  return toCoordinate(axis, place).toFixed(clamp(Math.ceil(1 - Math.log10(view.volume.voxel[axis])), 0, 8));
}

export const coordinate = (axis, index) => `${"zyx"[axis]} = ${inDecimals(axis, index + 0.5)}`;

/** Ask the server. A failure is thrown as one sentence for the user. */
export async function request(route, query = {}, method = "GET") {
  const response = await fetch(`${route}?${new URLSearchParams(query)}`, { method }).catch(() => {
    throw new Error("distct view has stopped, so this page can't read the volume.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

/** An element that holds `text` as text, whatever characters it has. */
export const withText = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });
