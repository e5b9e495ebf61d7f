// The figures of each arm and metric: a table of them all, and the chosen one's at large.
import { number, pValue, range, significant, title } from "../format.js";
import { html, nothing } from "../lit.js";
import { linkTo } from "../place.js";
import { badge } from "./parts.js";

const SEEN = { so_far: "Seen", at_stop: "Seen at the stop", since_onset: "Seen from onset to stop" };

export function comparisonTable({ status, comparisons }, chosen) {
  return html`
    <section class="card scrolls">
      <table class="comparisons">
        <thead>
          <tr><th>Comparison</th><th>State</th><th>Seen</th><th>Expected</th><th>Rate ratio</th><th>p</th></tr>
        </thead>
        <tbody>${comparisons.map((each) => row(status.experiment, each, each === chosen))}</tbody>
      </table>
    </section>
  `;
}

function row(experiment, comparison, isChosen) {
  const { state, scope, counts, expected, ratio, p_value } = comparison;
  const link = linkTo(experiment, comparison);
  return html`
    <tr>
      <th scope="row">
        <a class="name" href=${link} aria-current=${isChosen ? "true" : nothing}>${title(comparison)}</a>
      </th>
      <td>${badge(state)}</td>
      <td>${number(counts.treatment)}</td>
      <td>${expected === null ? "" : number(expected)}</td>
      <td>${ratio ? range(ratio) : scope === "since_onset" ? "since the onset" : ""}</td>
      <td>${pValue(p_value)}</td>
    </tr>
  `;
}

export function headline({ scope, counts, expected, ratio, p_value, alpha, since_the_stop }, settings) {
  const { baseline, control, count } = settings;
  const factor = scope === "since_onset" && expected && counts.treatment / expected;
  const basis = baseline ? `at the ceiling of ${baseline}` : `from ${number(counts.control)} in ${control}`;
  return html`
    <dl class="tiles">
      ${tile(SEEN[scope], number(counts.treatment), count === "units" ? "units with an event" : "events")}
      ${tile("Expected", expected === null ? "–" : number(expected), basis)}
      ${ratio ? tile("Rate ratio", range(ratio), ratioScope(settings)) : nothing}
      ${factor ? tile("Times as many", number(factor), "a rough estimate") : nothing}
      ${tile("p-value", pValue(p_value), `the threshold is ${significant(alpha)}`)}
    </dl>
    ${since_the_stop ? html`<p class="faint">${since_the_stop}</p>` : nothing}
  `;
}

function ratioScope({ assignment, ramp, rule }) {
  if (assignment === "exposures") return "on average over the run";
  if (ramp.length) return "in the ramp's latest phase alone";
  return rule === "onset" ? "over the whole run" : "above 1 is harm";
}

function tile(name, value, remark) {
  return html`<div><dt>${name}</dt><dd><b>${value}</b><span>${remark}</span></dd></div>`;
}
