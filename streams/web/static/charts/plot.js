// One panel on one uPlot.
import { drawMarks } from "./marks.js";
import { FONT, colour } from "./theme.js";

const HEIGHT = 220;
const [SECOND, MINUTE, DAY] = [1000, 60_000, 86_400_000];
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 3 });
const stepped = uPlot.paths.stepped({ align: 1 });

// For ticks at least this far apart: the label, and the longer one where the year, month or day changes.
const TIME_LABELS = [
  [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
  [DAY, "{MMM} {D}", "\n{YYYY}", null, null, null, null, null, 1],
  [MINUTE, "{HH}:{mm}", "\n{MMM} {D}", null, "\n{MMM} {D}", null, null, null, 1],
  [SECOND, "{HH}:{mm}:{ss}", "\n{MMM} {D}", null, "\n{MMM} {D}", null, null, null, 1],
  [1, ":{ss}.{fff}", "\n{HH}:{mm}", null, null, null, "\n{HH}:{mm}", null, 1],
];

export class Plot {
  #uplot;
  #panel;
  #chart;

  // `onPoint` gets the index under the pointer, or null; `onZoom` gets a range of times, or null for the usual one.
  constructor(element, panel, chart, { onPoint, onZoom }) {
    this.#panel = panel;
    this.#chart = chart;
    const axis = { font: FONT, stroke: colour("faint"), grid: { stroke: colour("grid"), width: 1 }, ticks: { show: false } };
    const options = {
      width: element.clientWidth,
      height: HEIGHT,
      padding: [16, 14, 0, 0],
      ms: 1,
      tzDate: (time) => uPlot.tzDate(new Date(time), "Etc/UTC"),
      legend: { show: false },
      cursor: { y: false, drag: { setScale: false, dist: 6 }, points: { show: false }, bind: { dblclick: () => () => onZoom(null) } },
      scales: { y: panel.logLimits ? { distr: 3, log: 2, range: this.#logRange } : { range: this.#linearRange } },
      axes: [
        { ...axis, values: TIME_LABELS, space: 80, size: 38 },
        { ...axis, values: (_, ticks) => ticks.map((tick) => tick ?? "").map(label), size: 46, ...(panel.logLimits && { filter: (_, ticks) => ticks }) },
      ],
      series: [{}, ...bandSeries(panel), ...panel.lines.map(lineSeries)],
      bands: panel.band ? [{ series: [2, 1], fill: colour(panel.band.colour, 0.2) }] : [],
      hooks: {
        draw: [(uplot) => drawMarks(uplot, this.#chart, this.#panel.levels)],
        setSelect: [(uplot) => zoomToSelection(uplot, onZoom)],
      },
    };
    this.#uplot = new uPlot(options, this.#data(), element);
    const { over } = this.#uplot;
    over.addEventListener("pointermove", (event) => onPoint(this.#indexAt(event.offsetX)));
    over.addEventListener("pointerdown", (event) => onPoint(this.#indexAt(event.offsetX)));
    over.addEventListener("mouseleave", () => onPoint(null));
  }

  show(panel, chart, [min, max]) {
    this.#panel = panel;
    this.#chart = chart;
    const uplot = this.#uplot;
    const width = uplot.root.parentElement.clientWidth;
    uplot.batch(() => {
      if (width !== uplot.width) uplot.setSize({ width, height: HEIGHT });
      uplot.setData(this.#data(), false);
      uplot.setScale("x", { min, max });
    });
  }

  pointAt(time) {
    this.#uplot.setCursor({ left: time === null ? -10 : this.#uplot.valToPos(time, "x"), top: 0 });
  }

  destroy() {
    this.#uplot.destroy();
  }

  #data() {
    const { band, lines } = this.#panel;
    return [this.#chart.columns.time, ...(band ? [band.low, band.high] : []), ...lines.map((line) => line.values)];
  }

  #indexAt(left) {
    return this.#uplot.posToIdx(left);
  }

  #linearRange = (_, low, high) => {
    const levels = this.#panel.levels.map((level) => level.value);
    return uPlot.rangeNum(Math.min(low ?? 0, ...levels), Math.max(high ?? 1, ...levels), 0.1, true);
  };

  #logRange = (_, low, high) => {
    const [floor, ceiling] = this.#panel.logLimits;
    const levels = this.#panel.levels.map((level) => level.value);
    const ends = [Math.min(Math.max(low ?? 1, floor), 0.5), Math.max(Math.min(high ?? 1, ceiling), 2, ...levels)];
    return uPlot.rangeLog(...ends, 2, false);
  };
}

const label = (tick) => (tick === "" ? "" : compact.format(tick));

function bandSeries({ band }) {
  const edge = { paths: stepped, stroke: "transparent", points: { show: false } };
  return band ? [{ ...edge }, { ...edge }] : [];
}

function lineSeries({ colour: name, dash, smooth }) {
  const points = { show: true, filter: lonePoints, size: 6, fill: colour(name) };
  return { stroke: colour(name), width: 2, dash, points, ...(!smooth && { paths: stepped }) };
}

// A point between two gaps has no line to show it.
function lonePoints(uplot, series) {
  const values = uplot.data[series];
  return [...values.keys()].filter((at) => values[at] != null && values[at - 1] == null && values[at + 1] == null);
}

function zoomToSelection(uplot, onZoom) {
  const { left, width } = uplot.select;
  if (!width) return;
  uplot.setSelect({ width: 0, height: 0 }, false);
  onZoom([uplot.posToVal(left, "x"), uplot.posToVal(left + width, "x")]);
}
