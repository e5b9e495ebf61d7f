// Every run of the experiment, latest first: its changes, stops and actions, in the server's words.
import { moment } from "../format.js";
import { html, nothing, repeat } from "../lit.js";
import { card, prose } from "./parts.js";

export function history({ runs }) {
  if (!runs.some((each) => each.entries.length)) return nothing;
  return card("History", repeat(runs, (each) => each.run, run));
}

function run({ run, entries }) {
  return html`<h4>Run ${run}</h4><ol class="timeline">${entries.map(entry)}</ol>`;
}

function entry([time, kind, text]) {
  return html`
    <li class=${kind}><time class="faint" datetime=${time}>${moment(time)}</time><span>${prose(text)}</span></li>
  `;
}
