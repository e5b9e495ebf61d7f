// Text only ever goes in through `append`, so a name cannot become markup.
import { chart } from "./charts.js";

const REFRESH_MS = 2000;
const MOST_LISTED = 500;
const MOST_CHARTED = 12;
const byId = (id) => document.getElementById(id);
let statuses = [];
let history = { of: null, estimates: [], complete: false };

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children.filter(Boolean));
  return node;
}

// Redrawing what has not changed would take away the reader's selection and focus.
function show(parent, children) {
  const draft = parent.cloneNode();
  draft.append(...children.filter(Boolean));
  if (!draft.isEqualNode(parent)) parent.replaceChildren(...draft.childNodes);
}

async function get(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(15_000) });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error(`the worker answered ${response.status}`);
  return response.json();
}

const worst = (comparisons) => comparisons.toSorted((a, b) => a.p_value - b.p_value || b.log_e - a.log_e);
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });
const pValue = (p) => (p < 0.0001 ? "p < 0.0001" : `p = ${Number(p.toPrecision(2))}`);
const moment = (time) => (time ? `${time.slice(0, 19).replace("T", " ")} UTC` : "nothing yet");
const against = ({ counts, expected }) => `${number(counts.treatment)} against ${number(counts.control ?? expected)}`;

function rank({ state, stale }) {
  if (state === "watching") return stale ? 2 : 3;
  return { stopped: 0, held: 1, ended: 4 }[state];
}

function badges(status) {
  const words = [status.state, status.stale && "stale", status.shadow && "shadow"].filter(Boolean);
  return element("span", "", ...words.map((word) => element("span", `badge ${word}`, word)));
}

function selected() {
  const name = new URLSearchParams(location.hash.slice(1)).get("experiment");
  return statuses.find((status) => status.experiment === name) ?? statuses[0];
}

function drawList() {
  const query = byId("search").value.toLowerCase();
  const matching = statuses.filter((status) => status.experiment.toLowerCase().includes(query));
  const current = selected();
  const rows = matching.slice(0, MOST_LISTED).map((status) => {
    const name = Object.assign(element("span", "name", status.experiment), { title: status.experiment });
    const figures = [against(status.worst), pValue(status.worst.p_value)].map((text) => element("span", "faint", text));
    const link = element("a", "", name, badges(status), ...figures);
    link.href = `#${new URLSearchParams({ experiment: status.experiment })}`;
    if (status === current) link.setAttribute("aria-current", "true");
    return element("li", "", link);
  });
  show(byId("experiments"), rows);
  const unlisted = matching.length - rows.length;
  show(byId("more"), [unlisted ? `${unlisted} more: search to find them.` : query && !rows.length && "No match."]);
  const tally = (word) => statuses.filter((status) => status.state === word || status[word] === true).length;
  const totals = ["stopped", "held", "stale", "watching", "ended"].filter(tally).map((word) => `${tally(word)} ${word}`);
  show(byId("summary"), [totals.join(" · ")]);
}

function figure(title, explanation, options) {
  const caption = element("figcaption", "", title, element("span", "", ...explanation));
  return element("figure", "", caption, chart({ label: title, ...options }));
}

function charts(status, comparison) {
  const same = (other) => other.arm === comparison.arm && other.metric === comparison.metric;
  const total = ({ counts }) => counts.treatment + (counts.control ?? 0);
  const decision = status.decisions.find(same);
  const earlier = history.of === `${status.run} ${status.experiment}` ? history.estimates.filter(same) : [];
  const points = [...earlier, ...(decision ? [decision] : []), comparison].sort((a, b) => total(a) - total(b));
  let latest = 0; // an event that was counted out of order must not bend the axis back
  const times = points.map((point) => (latest = Math.max(latest, Date.parse(point.time))));
  const shared = { times, stop: decision && Date.parse(decision.time) };
  const column = (pick) => points.map(pick);
  const arm = (role) => ({ role, line: column((p) => p.counts[role]), band: column((p) => p.intervals[role]) });
  const control = status.settings.control;
  const arms = [control ? arm("control") : { role: "control", line: column((p) => p.expected) }, arm("treatment")];
  const added = column((p) => p.intervals.difference ?? p.intervals.treatment.map((end) => end - p.expected));
  const legend = [element("b", "control", control ?? "ceiling"), element("b", "treatment", comparison.arm)];
  const evidence = { series: [{ role: "both", line: column((p) => p.log_e) }], level: -Math.log(comparison.alpha) };
  return element(
    "div",
    "charts",
    figure("Events, with confidence bands", legend, { ...shared, series: arms }),
    figure("Events added by the treatment", ["The band for the difference; above 0 is harm"], {
      ...shared,
      series: [{ role: "both", band: added }],
      level: 0,
    }),
    figure("Evidence of harm", ["log E"], { ...shared, ...evidence, levelName: "threshold" }),
  );
}

function describeComparison(status, comparison) {
  const [low, high] = comparison.intervals.ratio ?? [];
  const ratio = low === undefined ? "" : ` · rate ratio ${low.toFixed(2)} to ${high?.toFixed(2) ?? "∞"}`;
  const title = [comparison.arm, comparison.metric].filter(Boolean).join(" / ");
  return [
    element("h3", "", title, element("span", `badge ${comparison.state}`, comparison.state)),
    element("p", "faint", `${against(comparison)}${ratio} · ${pValue(comparison.p_value)} · α = ${Number(comparison.alpha.toPrecision(3))}`),
    comparison.time ? charts(status, comparison) : element("p", "", "No event has been counted yet."),
  ];
}

function drawDetail() {
  const status = selected();
  if (!status) return show(byId("detail"), [element("p", "faint", "No experiment has had an event yet.")]);
  const banner = (kind, text) => element("p", `banner ${kind}`, text);
  const ignored = Object.entries(status.ignored).filter(([, count]) => count);
  const facts = [
    `Run ${status.run}`,
    `${status.settings.baseline ? "baseline" : status.settings.rule} rule`,
    `counted through ${moment(status.as_of)}`,
    !status.declared && "undeclared",
    ignored.length && `ignored ${ignored.map(([reason, count]) => `${number(count)} ${reason}`).join(", ")}`,
    status.late && `${number(status.late)} late`,
  ];
  const uncharted = status.comparisons.length - MOST_CHARTED;
  show(byId("detail"), [
    element("div", "title", element("h2", "", status.experiment), badges(status)),
    element("p", "faint", facts.filter(Boolean).join(" · ")),
    status.stale && banner("stale", `Stale: arrivals since ${moment(status.as_of)} are not counted, so harm could go unseen.`),
    status.state === "held" && banner("held", `Held, so no stop will be made: ${status.reason}.`),
    ...status.decisions.map((each) => banner("stopped", `Stopped${each.shadow ? " in shadow" : ""} at ${moment(each.time)}. ${each.reason}`)),
    ...status.actions.map((each) => banner(["done", "skipped"].includes(each.state) ? "" : "held", `Action ${each.action} for ${each.arm}: ${each.state}. ${each.detail}`)),
    ...status.warnings.map((warning) => banner("", `Warning: ${warning}.`)),
    ...worst(status.comparisons).slice(0, MOST_CHARTED).flatMap((each) => describeComparison(status, each)),
    uncharted > 0 && element("p", "faint", `${uncharted} more comparisons have less evidence.`),
  ]);
}

async function loadHistory() {
  const status = selected();
  if (!status) return;
  const found = await get(`v1/experiments/${encodeURIComponent(status.experiment)}/estimates`);
  if (selected().experiment === status.experiment) history = { of: `${status.run} ${status.experiment}`, ...found };
  drawDetail();
}

async function refresh() {
  try {
    statuses = (await get("v1/experiments?all")).map((status) => ({ ...status, worst: worst(status.comparisons)[0] }));
    statuses.sort((a, b) => rank(a) - rank(b) || a.worst.p_value - b.worst.p_value || b.worst.log_e - a.worst.log_e);
    byId("trouble").hidden = true;
    drawList();
    drawDetail();
    await loadHistory();
  } catch (error) {
    byId("trouble").hidden = !byId("login").hidden;
    show(byId("trouble"), [`Stale: this page cannot get news (${error.message}). What it shows may be old.`]);
  }
}

byId("search").addEventListener("input", drawList);
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  refresh();
});
addEventListener("hashchange", () => {
  drawList();
  drawDetail();
  loadHistory().catch(() => {}); // the next refresh says what is wrong
});
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
