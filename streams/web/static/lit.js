// A value in one of these templates only ever becomes text or an attribute's value, so a name cannot become markup.
export { html, nothing, render, svg } from "./vendor/lit-html/lit-html.js";
export { keyed } from "./vendor/lit-html/directives/keyed.js";
export { repeat } from "./vendor/lit-html/directives/repeat.js";
