// Each stop in the server's words, with what has been done about it.
import { html, nothing, repeat } from "../lit.js";
import { badge, prose, when } from "./parts.js";
import { resumeOffer } from "./resume.js";

export function stops(report, access) {
  if (!report.stops.length) return nothing;
  return html`
    <section class="notice stopped">
      ${repeat(report.stops, (each) => each.handling.decision, (each) => stop(each, report.status.actions))}
      ${report.can_resume ? resumeOffer(report, access) : nothing}
    </section>
  `;
}

function stop({ time, shadow, headline, reason, handling }, actions) {
  const own = actions.filter((outcome) => outcome.decision === handling.decision);
  return html`
    <article>
      <h3>${shadow ? "Would have stopped" : "Stopped"} at ${when(time)}</h3>
      <p class="headline">${headline}</p>
      <p class="flag ${tone(handling)}">${prose(handling.message)}</p>
      ${own.length ? html`<ul class="outcomes" aria-label="Actions">${own.map(outcome)}</ul>` : nothing}
      <p class="faint">${reason}</p>
    </article>
  `;
}

// Only a flag that armwatch saw go off is good news.
function tone({ state, handled }) {
  if (!handled) return "unhandled";
  return state === "off" ? "handled" : "plain";
}

function outcome({ action, state, detail, attempts }) {
  return html`
    <li>
      ${badge(state)}
      <span>
        <b class="name">${action}</b>: ${prose(detail)}
        ${attempts > 1 ? html`<span class="faint">(tried ${attempts} times)</span>` : nothing}
      </span>
    </li>
  `;
}
