// The list of flaws, whose rows jump to them.

import { X, element, lengthInWords, request, rounded, showVerdict, view, voxelCount, withText } from "./common.js";
import { moveTo } from "./controls.js";

const SEARCHED_UNASKED = 2 ** 24; // A volume of more voxels is searched only on a click.
const CLOSE_UP = 80; // A jump shows at least so many voxels across.

export class FlawList {
  constructor(update) {
    Object.assign(this, { update, isListed: false, isSearching: false, hasSearched: false });
    element("search").onclick = () => this.ask("POST");
  }

  /** Show the list that the store keeps, which it may gain at any time. */
  async refresh() {
    if (this.isListed || this.isSearching) return;
    if (!view.volume.written.every(Boolean)) return this.say("They can be listed once the volume is whole.");
    await this.ask("GET");
    if (this.isListed || this.hasSearched) return;
    if (voxelCount() <= SEARCHED_UNASKED) return this.ask("POST");
    this.say("This volume has not been searched for flaws. A search reads all of it.", true);
  }

  say(text, offersSearch = false) {
    element("flaw_summary").textContent = text;
    element("search").hidden = !offersSearch;
  }

  async ask(method) {
    const searches = method === "POST";
    if (searches) {
      this.isSearching = this.hasSearched = true;
      this.say("Searching…");
    }
    try {
      const list = await (await request("flaws", { id: view.volume.id }, method)).json();
      if (list && !this.isListed) this.show(list);
    } catch (error) {
      this.say(`No list could be made. ${error.message}`, true);
    }
    if (searches) this.isSearching = false;
  }

  show({ count, porosity, verdict, largest }) {
    this.isListed = true;
    const found = count ? `${count} ${count === 1 ? "flaw" : "flaws"}` : "No flaw was found";
    const cut = count > largest.length ? ` The largest ${largest.length} are listed.` : "";
    this.say(`${found}. The porosity is ${rounded(100 * porosity)} %.${cut}`);
    showVerdict(verdict);
    element("flaws").hidden = !count;
    element("flaws").tBodies[0].replaceChildren(...largest.map((flaw, k) => this.row(flaw, k + 1)));
  }

  row(flaw, number) {
    const row = Object.assign(document.createElement("tr"), { tabIndex: 0 });
    const cells = [number, flaw.kind, lengthInWords(flaw.diameter), lengthInWords(flaw.depth)];
    row.append(...cells.map((text) => withText("td", text)));
    row.onclick = () => this.jump(flaw, row);
    row.onkeydown = (event) => {
      const to = { Enter: row, ArrowDown: row.nextSibling, ArrowUp: row.previousSibling }[event.key];
      if (!to) return;
      event.preventDefault();
      to.focus();
      to.click();
    };
    return row;
  }

  jump(flaw, row) {
    const { shape, voxel } = view.volume;
    const place = [flaw.z_index, flaw.y_index, flaw.x_index].map((index) => index + 0.5);
    for (const other of row.parentNode.querySelectorAll("[aria-selected]")) other.ariaSelected = null;
    row.ariaSelected = "true";
    moveTo(place);
    Object.assign(view, { flaw: { ...flaw, place }, centre: [...place] });
    view.zoom = Math.max(shape[X] / Math.max(CLOSE_UP, (4 * flaw.diameter) / voxel[X]), 1);
    this.update();
  }
}
