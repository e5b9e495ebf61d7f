// One experiment: first what needs a person, then the figures, then how it is set up and what came before.
import "../charts/group.js";
import { title } from "../format.js";
import { html, keyed, nothing, repeat } from "../lit.js";
import { chosenComparison } from "../store.js";
import { comparisonTable, headline } from "./comparisons.js";
import { history } from "./history.js";
import { badges, prose, when } from "./parts.js";
import { counting, settingsCard, splitCard } from "./setup.js";
import { stops } from "./stops.js";

export function experiment({ report, chart, overview }) {
  const { status, tags, notices, comparisons } = report;
  const chosen = chosenComparison();
  return html`
    <div class="heading"><h2 class="name">${status.experiment}</h2>${badges(tags)}</div>
    <p class="faint">Run ${status.run}${earlierStops(status)} · ${progress(status)}</p>
    ${stops(report, overview.access)}
    ${repeat(notices, (each) => each.heading, notice)}
    ${status.settings.note ? note(status.settings.note) : nothing}
    ${comparisons.length > 1 ? comparisonTable(report, chosen) : nothing}
    <section class="card">
      <h3 class="name">${title(chosen)}</h3>
      ${chosen.has_events ? figures(status, chosen, chart) : html`<p class="faint">No event has been counted yet.</p>`}
    </section>
    <div class="cards">${splitCard(report)}${settingsCard(status)}${counting(status)}</div>
    ${history(report)}
  `;
}

function figures({ run, settings }, comparison, chart) {
  const isCharted = chart?.arm === comparison.arm && chart.metric === comparison.metric;
  const charts = html`<armwatch-charts .chart=${isCharted ? chart : null}></armwatch-charts>`;
  return html`${headline(comparison, settings)}${keyed(`${run} ${title(comparison)}`, charts)}`;
}

function earlierStops({ earlier_stops }) {
  if (!earlier_stops) return nothing;
  return html`, after <b class="error">${earlier_stops} earlier ${earlier_stops === 1 ? "stop" : "stops"}</b>`;
}

function progress({ as_of }) {
  return as_of ? html`counted through ${when(as_of)}` : "nothing is counted yet";
}

function notice({ tone, heading, lines }) {
  const line = ({ text, code }) =>
    html`<p>${prose(text)} ${code ? html`<code class="faint">${code}</code>` : nothing}</p>`;
  return html`<section class="notice ${tone}"><h3>${heading}</h3>${lines.map(line)}</section>`;
}

function note(text) {
  return html`<section class="notice plain"><p><b>Note:</b> <span class="note">${text}</span></p></section>`;
}
