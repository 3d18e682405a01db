// Elements, dialogs and wording. Data only ever enters the page as text nodes.

const NOTICE_MS = 6000;

/**
 * @template {HTMLElement} [T=HTMLElement]
 * @param {string} selector
 * @param {ParentNode} [root]
 * @param {new () => T} [type]
 * @returns {T}
 */
export function find(selector, root = document, type) {
  const found = root.querySelector(selector);
  if (!(found instanceof (type ?? HTMLElement))) throw new Error(`the page lacks ${selector}`);
  return /** @type {T} */ (found);
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  Object.assign(made, properties);
  made.append(...children);
  return made;
}

/** @param {string} template A selector. */
function copy(template) {
  const { content } = find(template, document, HTMLTemplateElement);
  return document.importNode(find("*", content), true);
}

/**
 * Sets texts by selector. One that is unchanged is left alone, so that a selection in it survives.
 * @param {ParentNode} root
 * @param {Record<string, string>} texts
 */
export function fill(root, texts) {
  for (const [selector, text] of Object.entries(texts)) {
    const target = find(selector, root);
    if (target.textContent !== text) target.textContent = text;
  }
}

/**
 * The server's messages put commands and settings between backticks.
 * @param {string} message
 */
const withCode = (message) =>
  message.split(/`([^`]+)`/).map((part, index) => (index % 2 === 1 ? element("code", {}, part) : part));

/**
 * Like `fill`, for the server's messages.
 * @param {ParentNode} root
 * @param {Record<string, string>} messages
 */
export function explain(root, messages) {
  for (const [selector, message] of Object.entries(messages)) {
    const [target, shown] = [find(selector, root), element("p", {}, ...withCode(message).filter(Boolean))];
    if (target.textContent !== shown.textContent) target.replaceChildren(...shown.childNodes);
  }
}

/**
 * @param {ParentNode} root
 * @param {Record<string, boolean>} visible By selector.
 */
export function reveal(root, visible) {
  for (const [selector, shown] of Object.entries(visible)) find(selector, root).hidden = !shown;
}

/**
 * Makes `list` show `items`. A row keeps its element from one poll to the next, and with it the focus.
 * @template T
 * @param {string} list A selector.
 * @param {string} template A selector.
 * @param {T[]} items
 * @param {(item: T) => string | number} keyOf
 * @param {(row: HTMLElement, item: T) => void} update
 */
export function showRows(list, template, items, keyOf, update) {
  const parent = find(list);
  const keys = items.map((item) => String(keyOf(item)));
  const rows = new Map(Array.from(parent.children, (row) => [row.getAttribute("data-key") ?? "", row]));
  for (const [key, row] of rows) if (!keys.includes(key)) row.remove();
  items.forEach((item, index) => {
    const row = /** @type {HTMLElement} */ (rows.get(keys[index]) ?? copy(template));
    row.dataset.key = keys[index];
    update(row, item);
    if (parent.children[index] !== row) parent.insertBefore(row, parent.children[index] ?? null);
  });
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Tells how an action ended. Anything but good news stays until it is dismissed.
 * @param {string} text
 * @param {"good" | "warn" | "bad"} [tone]
 */
export function notify(text, tone = "good") {
  const dismiss = element("button", { className: "quiet", onclick: () => notice.remove() }, "Dismiss");
  const notice = element("div", { className: `card ${tone}` }, element("p", {}, ...withCode(text)), dismiss);
  find("#notice").replaceChildren(notice);
  if (tone === "good") setTimeout(() => notice.remove(), NOTICE_MS);
}

/** @param {unknown} error */
export const complain = (error) => notify(messageOf(error), "bad");

/**
 * Asks before acting. If the action fails, the dialog stays open and says why.
 * @param {object} question
 * @param {string} question.title
 * @param {(HTMLElement | string)[]} question.content Strings become paragraphs.
 * @param {string} question.verb
 * @param {string} [question.dismissal] The label of the button that only closes the dialog.
 * @param {boolean} [question.danger]
 * @param {() => Promise<void>} question.action
 */
export function ask({ title, content, verb, dismissal = "Cancel", danger = false, action }) {
  const dialog = /** @type {HTMLDialogElement} */ (copy("#dialog"));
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
  fill(dialog, { h2: title, ".cancel": dismissal });
  controls.offer(verb, danger);
  const parts = content.map((part) => (typeof part === "string" ? element("p", {}, part) : part));
  find(".content", dialog).append(...parts);
  find(".cancel", dialog).onclick = () => dialog.close();
  dialog.onclose = () => dialog.remove();
  dialog.onsubmit = async (event) => {
    event.preventDefault();
    // Disabling the button instead would drop the focus.
    if (confirm.ariaDisabled) return;
    confirm.ariaDisabled = "true";
    controls.fail("");
    try {
      await action();
      dialog.close();
    } catch (error) {
      if (dialog.open) controls.fail(messageOf(error));
      else complain(error);
    }
    confirm.ariaDisabled = null;
  };
  // On a phone, the focus in a field brings up the keyboard, which an optional one does not deserve.
  find(".cancel", dialog).autofocus = Boolean(dialog.querySelector("input, select")?.matches("input:optional"));
  document.body.append(dialog);
  dialog.showModal();
  return controls;
}

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => element("label", {}, label, control);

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
  const details = /** @type {HTMLDetailsElement} */ (copy("#abandon"));
  const box = find("input", details, HTMLInputElement);
  // The choice must never hold while its warning is out of sight.
  details.ontoggle = () => {
    if (details.open || !box.checked) return;
    box.checked = false;
    box.dispatchEvent(new Event("change"));
  };
  return { details, box };
}

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @type {(count: number, noun: string) => string} */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/**
 * Rounds down, so that only a full node reads 100%.
 * @type {(part: number, whole: number) => string}
 */
export function percent(part, whole) {
  if (whole <= 0) return "–";
  const share = Math.floor((100 * part) / whole);
  return share === 0 && part > 0 ? "<1%" : `${number(share)}%`;
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 2 * 86400 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/** @param {number} count */
export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let power = 0;
  while (count >= 1024 ** (power + 1) && power < units.length - 1) power++;
  return `${(count / 1024 ** power).toFixed(power > 0 ? 1 : 0)} ${units[power]}`;
}

/** @param {number} time Unix milliseconds. */
export const date = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {string} url */
export const host = (url) => url.replace(/^https?:\/\//, "");
