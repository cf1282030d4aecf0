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
  refines: false, // A large volume's side planes stay coarse until the user does something.
  flaw: null,
};

export const element = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const voxelCount = () => view.volume.shape.reduce((a, b) => a * b);
export const lengthUnit = () => (view.volume.lengthUnit === "mm" ? "mm" : "px");
export const lengthInWords = (value) => (value === null ? "" : `${rounded(value)} ${lengthUnit()}`);

/** The coordinate of a voxel's centre, to a tenth of a voxel or better. */
export function coordinate(axis, index) {
  const decimals = clamp(Math.ceil(1 - Math.log10(view.volume.voxel[axis])), 0, 8);
  return `${"zyx"[axis]} = ${view.volume.centres[axis][index].toFixed(decimals)}`;
}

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

export function showVerdict({ soundness, sentence, remarks }) {
  element("verdict").className = soundness;
  element("verdict").firstChild.textContent = sentence;
  element("verdict").lastChild.replaceChildren(...remarks.map((text) => withText("li", text)));
}
