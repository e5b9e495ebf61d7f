// <armwatch-charts>: one comparison's charts, which share a range of times and a pointer. Both outlive updates.
import { moment } from "../format.js";
import { html, nothing, render } from "../lit.js";
import { panels } from "./panels.js";
import { Plot } from "./plot.js";

const LEAST_SPAN_MS = 10;
const HELP = "Charts. The arrow keys step through the values, plus and minus zoom, and Escape resets.";
const darkness = matchMedia("(prefers-color-scheme: dark)");

class ChartGroup extends HTMLElement {
  #chart = null;
  #panels = [];
  #plots = [];
  #zoom = null;
  #pointed = null;
  #redraw = () => this.#draw();
  #resizing = new ResizeObserver(this.#redraw);

  set chart(chart) {
    if (chart === this.#chart) return;
    this.#chart = chart;
    if (this.isConnected) this.#draw();
  }

  connectedCallback() {
    this.#resizing.observe(this);
    darkness.addEventListener("change", this.#redraw);
    this.#draw();
  }

  disconnectedCallback() {
    this.#resizing.disconnect();
    darkness.removeEventListener("change", this.#redraw);
    this.#dropPlots();
  }

  get #range() {
    return this.#zoom ?? this.#chart.usual_range;
  }

  #dropPlots() {
    for (const plot of this.#plots.splice(0)) plot.destroy();
  }

  #draw() {
    if (!this.#chart) {
      this.#dropPlots();
      render(html`<p class="faint">Loading the charts…</p>`, this);
      return;
    }
    this.#panels = panels(this.#chart);
    render(this.#frame(), this);
    const handlers = { onPoint: (at) => this.#point(at), onZoom: (range) => this.#zoomTo(range) };
    this.querySelectorAll(".plot").forEach((element, at) => {
      this.#plots[at] ??= new Plot(element, this.#panels[at], this.#chart, handlers);
      this.#plots[at].show(this.#panels[at], this.#chart, this.#range);
    });
  }

  // With no pointer, the readings are those at the stop if that is in view, and otherwise the last that are.
  get #index() {
    const { columns, stop } = this.#chart;
    const { time, seen } = columns;
    const [start, end] = this.#range;
    const limit = stop !== null && stop >= start ? Math.min(stop, end) : end;
    const last = time.findLastIndex((each, at) => each <= limit && seen[at] !== null);
    return Math.min(this.#pointed ?? Math.max(last, 0), time.length - 1);
  }

  #frame() {
    const { columns, notes, whole_range } = this.#chart;
    const index = this.#index;
    const showsAll = this.#range.every((end, at) => end === whole_range[at]);
    return html`
      <div class="tools">
        <span class="faint">At <time>${moment(columns.time[index])}</time></span>
        <span class="buttons">
          <button aria-label="Zoom in" @click=${() => this.#scale(0.5)}>+</button>
          <button aria-label="Zoom out" @click=${() => this.#scale(2)}>−</button>
          <button aria-pressed=${showsAll} @click=${() => this.#zoomTo(showsAll ? null : whole_range)}>All</button>
          <button @click=${() => this.#zoomTo(null)} ?disabled=${!this.#zoom}>Reset</button>
        </span>
      </div>
      <div class="plots" tabindex="0" role="group" aria-label=${HELP} @keydown=${(event) => this.#press(event)}>
        ${this.#panels.map((panel) => figure(panel, index))}
      </div>
      ${notes.map((note) => html`<p class="faint">${note}</p>`)}
    `;
  }

  #point(index) {
    this.#pointed = index;
    render(this.#frame(), this);
    for (const plot of this.#plots) plot.pointAt(index === null ? null : this.#chart.columns.time[index]);
  }

  #zoomTo(range) {
    this.#zoom = range;
    this.#draw();
    this.#point(this.#pointed);
  }

  #scale(factor) {
    const [start, end] = this.#range;
    const [first, last] = this.#chart.whole_range;
    const centre = this.#chart.columns.time[this.#index];
    if ((end - start) * factor < LEAST_SPAN_MS) return;
    const scaled = (time) => centre + (time - centre) * factor;
    this.#zoomTo([Math.max(first, scaled(start)), Math.min(last, scaled(end))]);
  }

  #step(by) {
    const { time } = this.#chart.columns;
    const index = Math.min(Math.max(this.#index + by, 0), time.length - 1);
    const [start, end] = this.#range;
    const beyond = Math.min(time[index] - start, 0) + Math.max(time[index] - end, 0);
    this.#pointed = index;
    this.#zoomTo(beyond ? [start + beyond, end + beyond] : this.#zoom);
  }

  #press(event) {
    const stride = event.shiftKey ? 10 : 1;
    const action = {
      ArrowLeft: () => this.#step(-stride),
      ArrowRight: () => this.#step(stride),
      "+": () => this.#scale(0.5),
      "-": () => this.#scale(2),
      Escape: () => {
        this.#pointed = null;
        this.#zoomTo(null);
      },
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }
}

function figure({ title, readings }, index) {
  const reading = ({ name, colour, value }) =>
    html`<span class=${colour ? `key ${colour}` : nothing}><span class="name">${name}</span> <b>${value}</b></span>`;
  return html`
    <figure>
      <figcaption><b>${title}</b><span class="keys">${readings(index).map(reading)}</span></figcaption>
      <div class="plot"></div>
    </figure>
  `;
}

customElements.define("armwatch-charts", ChartGroup);
