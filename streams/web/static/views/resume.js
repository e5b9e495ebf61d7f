// Begins the next run after a stop, for someone with the write token.
import { resume } from "../api.js";
import { html, keyed, nothing } from "../lit.js";
import { refresh, update } from "../store.js";

export function resumeOffer(report, access) {
  const explain = html`<code>armwatch explain ${report.shell_name} --by FIELD</code>`;
  return html`
    <div class="next">
      <p class="faint">To see who is hit: ${explain}</p>
      ${control(report, access)}
    </div>
  `;
}

function control(report, { can_write, writes_enabled }) {
  if (can_write) {
    const open = () => document.querySelector("#resume").showModal();
    return html`<button @click=${open}>Resume…</button>${keyed(report.status.run, dialog(report))}`;
  }
  if (writes_enabled) return html`<button @click=${() => update({ signingIn: true })}>Sign in to resume</button>`;
  const command = `armwatch experiments resume ${report.shell_name} --reason …`;
  return html`<p class="faint">Once it is mended: <code>${command}</code></p>`;
}

function dialog({ status, can_restore }) {
  const restore = html`
    <label class="choice">
      <input type="checkbox" name="restore">
      <span>Put the flag back as it was. <b>Users will get the stopped arm again.</b></span>
    </label>
  `;
  return html`
    <dialog id="resume" aria-labelledby="resume-title">
      <form @submit=${(event) => submit(event, status)}>
        <h2 id="resume-title">Resume <span class="name">${status.experiment}</span></h2>
        <p>Run ${status.run + 1} starts from no evidence. This stop stays in the history, with your reason.</p>
        <label for="reason">Why is it safe to go on?</label>
        <textarea id="reason" name="reason" rows="3" required autofocus></textarea>
        ${can_restore ? restore : nothing}
        <output class="error" name="error" role="alert"></output>
        <p class="buttons">
          <button class="primary" name="send">Resume</button>
          <button type="button" @click=${(event) => event.target.closest("dialog").close()}>Cancel</button>
        </p>
      </form>
    </dialog>
  `;
}

async function submit(event, { experiment, run }) {
  event.preventDefault();
  const form = event.target;
  const { reason, restore, error, send } = form.elements;
  send.disabled = true;
  try {
    await resume(experiment, { reason: reason.value, restore: restore?.checked ?? false, run });
    form.closest("dialog").close();
    refresh();
  } catch (failure) {
    error.value = failure.status ? failure.message : "No answer came. See the history before you try again.";
  }
  send.disabled = false;
}
