// The view in the page's address, so that a reload or a link comes back to it.
// Places are written as x, y and z in the volume's coordinates.

import { X, Y, Z, clamp, element, inDecimals, middleOf, rounded, toPlace, view } from "./common.js";
import { moveTo, panTo } from "./controls.js";
import { setWindow } from "./window.js";

const SWITCHES = ["marks", "rings", "full", "outline", "deviation", "judged"];
const PAUSE_MS = 250; // Browsers refuse to change an address much more often.
let pause = null, isDue = false;

const inWords = (place) => [X, Y, Z].map((axis) => inDecimals(axis, place[axis])).join();
const asPlace = ([x, y, z]) => [z, y, x].map((value, axis) => toPlace(axis, value));

export function writeAddress() {
  if ((isDue = pause !== null)) return;
  const parts = {
    at: inWords(middleOf(view.cursor)),
    centre: inWords(view.centre),
    zoom: rounded(view.zoom, 4),
    grey: view.isGreySet && [view.low, view.high].map((value) => rounded(value, 6)).join(),
    flaw: view.flaw?.flaw,
    ruler: view.ruler.map(inWords).join(),
    show: SWITCHES.filter((id) => element(id).checked).join() || "none",
  };
  const pairs = Object.entries(parts).filter(([, value]) => value);
  history.replaceState(null, "", `#${pairs.map((pair) => pair.join("=")).join("&").replaceAll("+", "")}`);
  pause = setTimeout(() => ((pause = null), isDue && writeAddress()), PAUSE_MS);
}

/** Take over whatever the address holds that makes sense, and say whether it had a place. */
export function readAddress() {
  const query = new URLSearchParams(location.hash.slice(1));
  function numbers(name, count) {
    const values = query.get(name)?.split(",").map(Number.parseFloat);
    return values?.length === count && values.every(Number.isFinite) ? values : null;
  }
  const [at, centre, grey, ruler] = [numbers("at", 3), numbers("centre", 3), numbers("grey", 2), numbers("ruler", 6)];
  if (at) moveTo(asPlace(at));
  if (centre) panTo(asPlace(centre));
  if (grey) setWindow(...grey);
  view.zoom = clamp(numbers("zoom", 1)?.[0] ?? view.zoom, 1, Math.max(...view.volume.shape));
  view.ruler = ruler ? [asPlace(ruler), asPlace(ruler.slice(3))] : [];
  view.flaw = numbers("flaw", 1) && { flaw: numbers("flaw", 1)[0] }; // The list will fill it in.
  for (const id of query.has("show") ? SWITCHES : []) element(id).checked = query.get("show").split(",").includes(id);
  return Boolean(at);
}
