// Dialogs, and the fields that several of them have.
import { complain, element, explain, fill, find, fromTemplate, messageOf } from "./ui.js";

/**
 * Asks before acting. If the action fails, the dialog stays open and says why.
 * @param {object} question
 * @param {string} question.title
 * @param {(HTMLElement | string)[]} question.content Strings become paragraphs.
 * @param {string} question.verb
 * @param {string} [question.dismissal] The label of the button that only closes the dialog.
 * @param {boolean} [question.danger]
 * @param {() => Promise<void | (() => void)>} question.action It may give what to do once the dialog has closed.
 */
export function ask({ title, content, verb, dismissal = "Cancel", danger = false, action }) {
  const dialog = makeDialog(title, content, dismissal);
  const confirm = find(".confirm", dialog, HTMLButtonElement);
  const controls = {
    /** @type {(verb: string, danger: boolean) => void} */
    offer(verb, danger) {
      confirm.textContent = verb;
      confirm.className = `confirm ${danger ? "danger" : "primary"}`;
    },
    /** @param {boolean} allowed */
    allow: (allowed) => void (confirm.disabled = !allowed),
    /** @param {string} text */
    fail: (text) => explain(dialog, { ".failure": text }),
  };
  controls.offer(verb, danger);
  dialog.onsubmit = async (event) => {
    event.preventDefault();
    // Disabling the button instead would drop the focus.
    if (confirm.ariaDisabled) return;
    confirm.ariaDisabled = "true";
    controls.fail("");
    try {
      const next = await action();
      dialog.close();
      next?.();
    } catch (error) {
      if (dialog.open) controls.fail(messageOf(error));
      else complain(error);
    }
    confirm.ariaDisabled = null;
  };
  // On a phone, the focus in a field brings up the keyboard, which an optional one does not deserve.
  const first = dialog.querySelector(":is(input, select):not([hidden] *)");
  find(".cancel", dialog).autofocus = Boolean(first?.matches("input:optional"));
  document.body.append(dialog);
  dialog.showModal();
  return controls;
}

/**
 * Shows something, and asks nothing.
 * @type {(title: string, content: (HTMLElement | string)[]) => HTMLDialogElement}
 */
export function present(title, content) {
  const dialog = makeDialog(title, content, "Close");
  find(".confirm", dialog).remove();
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** @type {(title: string, content: (HTMLElement | string)[], dismissal: string) => HTMLDialogElement} */
function makeDialog(title, content, dismissal) {
  const dialog = /** @type {HTMLDialogElement} */ (fromTemplate("#dialog"));
  fill(dialog, { h2: title, ".cancel": dismissal });
  const parts = content.map((part) => (typeof part === "string" ? element("p", {}, part) : part));
  find(".content", dialog).append(...parts);
  find(".cancel", dialog).onclick = () => dialog.close();
  dialog.onclose = () => dialog.remove();
  return dialog;
}

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => element("label", {}, label, control);

/**
 * The choice of a service, which is hidden if there is only one.
 * @param {string[]} services
 * @param {string} [likely]
 */
export function serviceOption(services, likely) {
  const service = element("select", {}, ...services.map((name) => new Option(name, name, false, name === likely)));
  return { service, serviceField: Object.assign(field("Service", service), { hidden: services.length < 2 }) };
}

/** The choice to bound how fast data is copied. `rate` gives bytes a second, or nothing for no bound. */
export function rateOption() {
  const input = element("input", { type: "number", min: "0.001", max: "1000000", step: "any", placeholder: "None" });
  return {
    limit: field("Speed limit, in MiB a second", input),
    rate: () => (input.value ? Math.round(input.valueAsNumber * 1024 ** 2) : undefined),
  };
}

/** The choice to move without data, folded away behind its warning. */
export function abandonOption() {
  const details = /** @type {HTMLDetailsElement} */ (fromTemplate("#abandon"));
  const box = find("input", details, HTMLInputElement);
  // The choice must never hold while its warning is out of sight.
  details.ontoggle = () => {
    if (details.open || !box.checked) return;
    box.checked = false;
    box.dispatchEvent(new Event("change"));
  };
  return { details, box };
}
