// The experiments, most urgent first, with a search and a filter for each state.
import { ago, number, pValue } from "../format.js";
import { html, nothing, repeat } from "../lit.js";
import { PIPELINE, linkTo } from "../place.js";
import { listMore, setFilter } from "../store.js";
import { badges } from "./parts.js";

export function list({ overview, filter, place }) {
  const { rows, totals, deployment } = overview;
  const search = (event) => setFilter({ search: event.target.value });
  const chips = Object.entries(totals).filter(([tag, count]) => count || tag === filter.tag);
  return html`
    <nav aria-label="Experiments" tabindex="-1">
      <button class="skip" @click=${() => document.querySelector("main").focus()}>Skip the list</button>
      <input id="search" type="search" placeholder="Search by name or state" aria-label="Search by name or state"
        .value=${filter.search} @input=${search}>
      <div class="chips" role="group" aria-label="Show only">
        ${repeat(chips, ([tag]) => tag, ([tag, count]) => chip(tag, count, tag === filter.tag))}
      </div>
      <div class="rows">
        <ol>${repeat(rows, (each) => each.experiment, (each) => row(each, each.experiment === place.experiment))}</ol>
        ${ending(overview)}
      </div>
      <a class="pipeline" href=${PIPELINE} aria-current=${place.pipeline ? "page" : nothing}>
        <b>Pipeline</b> ${readAndRejected(deployment)}
      </a>
    </nav>
  `;
}

function chip(tag, count, isOn) {
  const toggle = () => setFilter({ tag: isOn ? null : tag });
  return html`<button class="chip ${tag}" aria-pressed=${isOn} @click=${toggle}>${number(count)} ${tag}</button>`;
}

function row({ experiment, tags, seen, expected, p_value, stopped_at }, isCurrent) {
  const counts = expected === null ? `${number(seen)} seen` : `${number(seen)} seen, ${number(expected)} expected`;
  const evidence = p_value < 0.0001 ? "p < 0.0001" : `p = ${pValue(p_value)}`;
  return html`
    <li>
      <a href=${linkTo(experiment)} aria-current=${isCurrent ? "page" : nothing}>
        <span class="line"><span class="name">${experiment}</span>${badges(tags)}</span>
        <span class="line faint"><span>${counts}</span><span>${stopped_at ? ago(stopped_at) : evidence}</span></span>
      </a>
    </li>
  `;
}

function ending({ rows, matching, experiments, most_rows }) {
  if (!matching) return html`<p class="faint">${experiments ? "No experiment matches." : "No experiments yet."}</p>`;
  const rest = matching - rows.length;
  if (!rest) return nothing;
  const more = rows.length < most_rows ? html`<button @click=${listMore}>Show more</button>` : "Search to find them.";
  return html`<p class="faint">${number(rest)} more. ${more}</p>`;
}

function readAndRejected({ read, rejected }) {
  const total = Object.values(rejected).reduce((sum, count) => sum + count, 0);
  const rejects = html`<span class=${total ? "error" : ""}>${number(total)} rejected</span>`;
  return html`<span class="faint">${number(read)} read, ${rejects}</span>`;
}
