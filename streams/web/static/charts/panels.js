// What each chart shows, from the columns that the server gives. This knows nothing of drawing.
import { number, percent, range } from "../format.js";

// A panel has `lines`, perhaps a `band`, horizontal `levels`, and `readings` for the point at an index.
export function panels(chart) {
  return chart.control === null ? [events(chart), evidence(chart)] : [events(chart), ratio(chart), evidence(chart)];
}

const shown = (value, format = number) => (value === null ? "–" : format(value));

function events({ arm, control, columns }) {
  const expected = control === null ? "ceiling" : "expected";
  return {
    title: "Seen against expected",
    lines: [
      { values: columns.expected, colour: "control", dash: [6, 4], smooth: control === null },
      { values: columns.seen, colour: "treatment" },
    ],
    band: { low: columns.seen_low, high: columns.seen_high, colour: "treatment" },
    levels: [],
    readings: (at) => [
      { name: arm, colour: "treatment", value: shown(columns.seen[at]) },
      { name: expected, colour: "control", value: shown(columns.expected[at]) },
      ...(control === null ? [] : [{ name: control, value: shown(columns.control[at]) }]),
    ],
  };
}

function ratio({ columns, margin, tolerance, steps }) {
  const { ratio_low: low, ratio_high: high } = columns;
  const levels = [{ value: 1 }];
  if (margin) levels.push({ value: 1 + margin, label: `margin ${percent(margin)}` });
  if (tolerance) levels.push({ value: 1 + tolerance, label: `tolerance ${percent(tolerance)}` });
  const within = (value) => Math.min(Math.max(value, 1e-6), 1e6); // a log scale has neither 0 nor infinity
  return {
    title: steps.length ? "Rate ratio, since each ramp step" : "Rate ratio, since the start",
    lines: [],
    band: {
      low: low.map((value) => (value === null ? null : within(value))),
      high: high.map((value, at) => (low[at] === null ? null : within(value ?? Infinity))),
      colour: "both",
    },
    levels,
    isLog: true,
    readings: (at) => [{ name: "interval", colour: "both", value: shown(low[at], () => range([low[at], high[at]])) }],
  };
}

function evidence({ columns, alpha }) {
  const threshold = -Math.log(alpha);
  return {
    title: "Evidence of harm",
    lines: [{ values: columns.log_e, colour: "both" }],
    levels: [{ value: threshold, label: "threshold" }],
    readings: (at) => [
      { name: "log E", colour: "both", value: shown(columns.log_e[at], (value) => value.toFixed(2)) },
      { name: "threshold", value: threshold.toFixed(2) },
    ],
  };
}
