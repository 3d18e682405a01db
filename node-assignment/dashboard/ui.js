// Elements and notices. Data only ever enters the page as text nodes.
import { withoutCommands } from "./wording.js";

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
export function fromTemplate(template) {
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
    const target = find(selector, root);
    const shown = element("p", {}, ...withCode(withoutCommands(message)).filter(Boolean));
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
 * @param {string | HTMLElement} list An element or a selector.
 * @param {string} template A selector.
 * @param {T[]} items
 * @param {(item: T) => string | number} keyOf
 * @param {(row: HTMLElement, item: T) => void} update
 */
export function showRows(list, template, items, keyOf, update) {
  const parent = typeof list === "string" ? find(list) : list;
  const keys = items.map((item) => String(keyOf(item)));
  const rows = new Map(Array.from(parent.children, (row) => [row.getAttribute("data-key") ?? "", row]));
  for (const [key, row] of rows) if (!keys.includes(key)) row.remove();
  items.forEach((item, index) => {
    const row = /** @type {HTMLElement} */ (rows.get(keys[index]) ?? fromTemplate(template));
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
