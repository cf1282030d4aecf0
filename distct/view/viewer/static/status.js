// What the page says in words of the store: the verdicts, and how its run stands.

import { element, withText } from "./common.js";

function showBox(box, kind, sentence, remarks) {
  const shown = JSON.stringify([kind, sentence, remarks]);
  if (box.dataset.shown === shown) return; // Or a selection in it would be lost with each poll.
  box.dataset.shown = shown;
  box.className = kind;
  box.firstChild.textContent = sentence;
  box.lastChild.replaceChildren(...remarks.map((text) => withText("li", text)));
}

export function showVerdicts({ verdict, part, written }) {
  showBox(element("verdict"), verdict.soundness, `The scan: ${verdict.sentence}`, verdict.remarks);
  showBox(element("part"), part.decision, part.headline, [...part.reasons, ...part.omissions]);
  element("part").hidden = !part.decision;
  element("verdicts").hidden = false;
  element("verdicts").classList.toggle("unfinished", !written.every(Boolean));
}

export function showProgress({ id, written = [], hasPreview, isRunning }) {
  const done = written.filter(Boolean).length, isWhole = id && done === written.length;
  const slabs = `${done} of ${written.length} slabs are done.`;
  const rest = hasPreview ? "a coarse preview, and hatched" : "hatched";
  let text = "";
  if (!isWhole && !isRunning) text = `The run has stopped${id ? `: ${slabs}` : "."} Run its command again to go on.`;
  else if (!id) text = "The run has not laid this volume out yet. It will appear here.";
  else if (!isWhole) text = `Running: ${slabs} The rest is ${rest}.`;
  element("progress").textContent = text;
  element("progress").classList.toggle("stopped", !isRunning);
}
