// The list of flaws, whose rows jump to them. The marked row is the flaw that the cursor is in.

import { X, distance, element, lengthInWords, middleOf, request, view, voxelCount, withText } from "./common.js";
import { moveTo } from "./controls.js";

const SEARCHED_UNASKED = 2 ** 24; // A volume of more voxels is searched only on a click.
const CLOSE_UP = 80; // A jump shows at least so many voxels across.

export class FlawList {
  constructor(update, redraw) {
    Object.assign(this, { update, redraw, body: element("flaws").tBodies[0], key: null, isAsking: false, hasSearched: false });
    element("search").onclick = () => this.ask("POST");
    element("judged").onchange = () => (this.refresh(), update());
    this.body.onclick = (event) => this.jump(event.target.closest("tr"));
    this.body.onkeydown = (event) => {
      const row = event.target, { firstChild, lastChild } = this.body;
      const to = { Enter: row, ArrowDown: row.nextSibling, ArrowUp: row.previousSibling, Home: firstChild, End: lastChild }[event.key];
      if (!to) return;
      event.preventDefault();
      this.jump(to);
    };
  }

  /** It changes when the list that is to be shown does. */
  get wantedKey() {
    return `${view.volume.findings} ${element("judged").checked}`;
  }

  /** Show the list that the store keeps, which may come or change at any time. */
  async refresh() {
    if (this.isAsking || this.key === this.wantedKey) return;
    if (!view.volume.written.every(Boolean)) return this.show(null, "Flaws can be listed once the volume is whole.");
    if ((await this.ask("GET")) !== null) return;
    if (voxelCount() <= SEARCHED_UNASKED && !this.hasSearched) return this.ask("POST");
    this.show(null, "This volume has not been searched for flaws. A search reads all of it.", true);
  }

  /** This gives the list, null if there is none, or undefined if the request failed. */
  async ask(method) {
    const query = { id: view.volume.id, judged: element("judged").checked };
    Object.assign(this, { isAsking: true, key: this.wantedKey });
    if (method === "POST") (this.hasSearched = true), this.show(null, "Searching for flaws…");
    try {
      const list = await (await request("flaws", query, method)).json();
      if (list) this.show(list, list.summary);
      return list;
    } catch (error) {
      this.show(null, `No list could be made. ${error.message}`, true);
    } finally {
      this.isAsking = false;
    }
  }

  show(list, text, offersSearch = false) {
    element("flaw_summary").textContent = text;
    element("flaw_limits").textContent = list?.limits ?? "";
    element("other_list").lastChild.textContent = list?.otherList ?? "";
    element("other_list").hidden = !list?.otherList;
    element("search").hidden = !offersSearch;
    const placeOf = (flaw) => middleOf([flaw.z_index, flaw.y_index, flaw.x_index]);
    view.flaws = (list?.largest ?? []).map((flaw) => ({ ...flaw, place: placeOf(flaw) }));
    element("flaws").hidden = !view.flaws.length;
    this.body.replaceChildren(...view.flaws.map((flaw) => (flaw.row = rowOf(flaw))));
    if (this.body.firstChild) this.body.firstChild.tabIndex = 0;
    if (list) (this.followCursor(), this.redraw());
  }

  /** Of the flaws that reach the cursor, keep the one that was chosen, or else take the smallest. */
  followCursor() {
    if (!view.flaws.length && !view.flaw?.place) return; // A link's flaw waits for the list.
    const here = middleOf(view.cursor), slack = Math.hypot(...view.volume.voxel) / 2;
    const near = view.flaws.filter((flaw) => distance(flaw.place, here) <= flaw.reach / 2 + slack);
    const isChosen = (flaw) => flaw.flaw === view.flaw?.flaw && distance(flaw.place, here) <= slack;
    view.flaw = near.find(isChosen) ?? near.sort((a, b) => a.reach - b.reach)[0] ?? null;
    const marked = this.body.querySelector("[aria-selected]"), row = view.flaw?.row;
    if (marked === row) return;
    marked?.removeAttribute("aria-selected");
    if (!row) return;
    this.body.querySelector("[tabindex='0']").tabIndex = -1; // The Tab key stops at one row only.
    row.tabIndex = 0;
    row.setAttribute("aria-selected", "true");
    row.scrollIntoView({ block: "nearest" });
  }

  jump(row) {
    const { shape, voxel } = view.volume, flaw = view.flaws[row.sectionRowIndex];
    moveTo(flaw.place);
    Object.assign(view, { flaw, centre: [...flaw.place], pointer: null });
    view.zoom = Math.max(shape[X] / Math.max(CLOSE_UP, (3 * flaw.ring) / voxel[X]), 1);
    this.update();
    row.focus();
  }
}

function rowOf(flaw) {
  const row = Object.assign(document.createElement("tr"), { tabIndex: -1 });
  const size = flaw.sizeInWords + (flaw.broken ? `; breaks ${flaw.broken}` : "");
  row.append(...[flaw.flaw, flaw.kindInWords, size, lengthInWords(flaw.depth)].map((text) => withText("td", text)));
  row.classList.toggle("broken", Boolean(flaw.broken));
  return row;
}
