// Small pieces that several views use.
import { ago, moment, number, words } from "../format.js";
import { html, nothing } from "../lit.js";

export const badge = (tag) => html`<span class="badge ${tag}">${tag}</span>`;
export const badges = (tags) => html`<span class="badges">${tags.map(badge)}</span>`;

export function when(time) {
  return html`<time datetime=${time}>${moment(time)}</time> <span class="faint">(${ago(time)})</span>`;
}

// Sentences from the server put commands and keys in backticks.
export const prose = (text) => text.split(/`([^`]+)`/).map((part, at) => (at % 2 ? html`<code>${part}</code>` : part));

export const card = (heading, body) => html`<section class="card"><h3>${heading}</h3>${body}</section>`;

// A fact with no value is left out. Each keeps its place, so that one's coming does not redraw the others.
export function facts(pairs) {
  const fact = ([name, value]) => (value ? html`<dt>${name}</dt><dd>${value}</dd>` : nothing);
  return html`<dl class="facts">${pairs.map(fact)}</dl>`;
}

export function tally(counts, label = words) {
  const some = Object.entries(counts).filter(([, count]) => count);
  return some.map(([key, count]) => `${number(count)} ${label(key)}`).join(", ");
}
