// Step charts in SVG. Text only ever goes in through `append`, so a name cannot become markup.

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [380, 250, 44, 10, 16, 22];
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 2 });

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function scale(values, from, to) {
  const low = Math.min(...values);
  const high = Math.max(...values) > low ? Math.max(...values) : low + 1;
  return Object.assign((value) => from + ((value - low) / (high - low)) * (to - from), { low, high });
}

function roundValues({ low, high }) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => (high - low) / size <= 6);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function timeLabel(time, span) {
  const text = new Date(time).toISOString().replace("T", " ");
  if (span > 5 * 86_400_000) return text.slice(0, 10);
  return span > 43_200_000 ? text.slice(5, 16) : text.slice(11, span > 3000 ? 19 : 23);
}

// `series` have a `role`, and a `line` of values or a `band` of [low, high], or both, with an entry for each time.
export function chart({ label, times, series, level, levelName = "", stop }) {
  const values = series.flatMap(({ line = [], band = [] }) => [...line, ...band.flat()]);
  const x = scale(stop ? [...times, stop] : times, LEFT, WIDTH - RIGHT);
  const y = scale([0, level ?? 0, ...values], HEIGHT - BOTTOM, TOP);
  const steps = (heights) =>
    heights.flatMap((height, index) => [times[index], times[index + 1] ?? x.high].map((t) => `${x(t)},${y(height)}`));
  const across = (kind, value) => shape("line", { class: kind, x1: LEFT, x2: WIDTH - RIGHT, y1: y(value), y2: y(value) });
  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label });

  for (const value of roundValues(y)) {
    const at = { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" };
    svg.append(across("grid", value), shape("text", at, compact.format(value || 0)));
  }
  ["start", "middle", "end"].forEach((anchor, index) => {
    const time = x.low + ((x.high - x.low) * index) / 2;
    svg.append(shape("text", { x: x(time), y: HEIGHT - 5, "text-anchor": anchor }, timeLabel(time, x.high - x.low)));
  });
  for (const { role, line, band } of series) {
    if (band) {
      const outline = [...steps(band.map((ends) => ends[1])), ...steps(band.map((ends) => ends[0])).reverse()];
      svg.append(shape("polygon", { class: `band ${role}`, points: outline.join(" ") }));
    }
    if (line) svg.append(shape("polyline", { class: `path ${role}`, points: steps(line).join(" ") }));
  }
  if (level !== undefined) svg.append(across("level", level), shape("text", { x: LEFT + 4, y: y(level) - 4 }, levelName));
  if (stop) {
    svg.append(shape("line", { class: "stop", x1: x(stop), x2: x(stop), y1: TOP - 2, y2: HEIGHT - BOTTOM }));
    svg.append(shape("text", { x: Math.min(x(stop), WIDTH - 14), y: TOP - 6, "text-anchor": "middle" }, "stop"));
  }
  return svg;
}
