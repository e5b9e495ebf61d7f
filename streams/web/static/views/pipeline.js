// What the deployment has read and dropped, whatever the experiment; and what to do when there is none yet.
import { number } from "../format.js";
import { html, nothing } from "../lit.js";
import { card, facts, prose, when } from "./parts.js";

export function pipeline({ name, topics, read, rejected, ignored, unwatched, as_of, act }) {
  const summary = facts([
    ["Reading", topics.join(", ")],
    ["Records read", number(read)],
    ["Counted through", as_of ? when(as_of) : "nothing yet"],
    ["Actions", prose(act)],
  ]);
  const whereRejects = html`
    <p class="faint">
      <code>${name}.rejects</code> has the topic and offset of each. <code>armwatch check</code> tries the mapping on
      recent records.
    </p>
  `;
  const whoIsUnwatched = html`<p class="faint">Undeclared, with recent events: ${unwatched.join(", ")}.</p>`;
  return html`
    <h2>Pipeline</h2>
    <section class="card">${summary}</section>
    <div class="cards">
      ${card("Rejected", html`${reasons(rejected)}${Object.keys(rejected).length ? whereRejects : nothing}`)}
      ${card("Ignored outside any run", html`${reasons(ignored)}${unwatched.length ? whoIsUnwatched : nothing}`)}
    </div>
  `;
}

function reasons(counts) {
  const pairs = Object.entries(counts).map(([reason, count]) => [html`<code>${reason}</code>`, number(count)]);
  return pairs.length ? facts(pairs) : html`<p class="faint">None.</p>`;
}

export function firstSteps({ read }) {
  const unusable = html`<p><b>Records have been read, but none belongs to a watched experiment.</b> See below.</p>`;
  return html`
    <h2>No experiments yet</h2>
    <section class="card">
      ${read ? unusable : nothing}
      <p>An experiment shows here once it is declared or has an event.</p>
      <ul>
        <li>Send events from a file: <code>armwatch send events.jsonl</code></li>
        <li>Declare experiments: <code>armwatch experiments apply armwatch.toml</code></li>
        <li>Find out why events are not read: <code>armwatch check</code></li>
      </ul>
    </section>
  `;
}
