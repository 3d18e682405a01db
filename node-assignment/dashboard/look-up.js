// Looking a user up, and keeping their card up to date.
import { call, withQuery } from "./api.js";
import { feed } from "./feed.js";
import { explain, fill, find, messageOf, showRows } from "./ui.js";
import { nameOf, showCard } from "./user-card.js";
import { plural } from "./wording.js";

/** @import { UserInfo } from "./api.js" */

const POLL_MS = 2000;
const SHOWN_MATCHES = 10;
const HINT = "Give a uid, or a part of an account as in the list below. That is seldom an email address.";

const cards = find("#users");

let query = "";
let latest = 0;

// It runs only while a card is shown. It never searches by part, so nobody else can take a deleted user's place.
const shown = feed({
  path: () => withQuery("users", { q: query }),
  show: refresh,
  report: (error) =>
    explain(document, { "#user-failure": error ? `This card is not updating. ${messageOf(error)}` : "" }),
  pause: () => POLL_MS,
});

/**
 * @param {string} text A uid, an account or a part of one. Empty text clears the result.
 * @param {{byPart?: boolean}} [options]
 */
export async function lookUp(text, { byPart = true } = {}) {
  const turn = ++latest;
  shown.stop();
  /** @type {UserInfo[][]} */
  let [users, matches] = [[], []];
  let [result, tone] = ["", "muted"];
  try {
    if (text) users = await call("GET", withQuery("users", { q: text }));
    if (text && users.length === 0) {
      if (byPart) matches = await call("GET", withQuery("users/list", { q: text, limit: SHOWN_MATCHES + 1 }));
      result = describeMatches(text, matches.length);
    }
  } catch (error) {
    [result, tone] = [messageOf(error), "callout bad"];
  }
  if (turn !== latest) return;
  query = text;
  say(result, tone);
  showCards(users);
  showRows("#matches", "#match-row", matches.slice(0, SHOWN_MATCHES), (user) => user.uid, showMatch);
  if (users.length > 0) shown.start();
}

/**
 * Looks a user up, and takes the operator there.
 * @param {number} uid
 */
export async function jumpTo(uid) {
  find("#query", document, HTMLInputElement).value = `${uid}`;
  await lookUp(`${uid}`, { byPart: false });
  cards.focus();
}

/** @param {UserInfo[]} users */
function refresh(users) {
  showCards(users);
  if (users.length > 0) return;
  shown.stop();
  say(`The user “${query}” has been deleted.`, "muted");
}

/** @param {UserInfo[]} users */
function showCards(users) {
  const hadFocus = cards.contains(document.activeElement);
  showRows(cards, "#user-row", users, (user) => user.uid, showCard);
  if (hadFocus && !cards.contains(document.activeElement)) cards.focus({ preventScroll: true });
}

/** @type {(row: HTMLElement, user: UserInfo) => void} */
function showMatch(row, user) {
  fill(row, { ".name": nameOf(user), ".uid": `uid ${user.uid}` });
  find(".name", row).onclick = () => jumpTo(user.uid);
}

/** @type {(text: string, count: number) => string} */
function describeMatches(text, count) {
  if (count === 0) return `No user matches “${text}”. ${HINT}`;
  if (count > SHOWN_MATCHES) return `The first ${SHOWN_MATCHES} with “${text}” in their name. Type more of it.`;
  return `${plural(count, "user")} with “${text}” in their name:`;
}

/** @type {(text: string, tone: string) => void} */
const say = (text, tone) => void Object.assign(find("#look-up-result"), { textContent: text, className: tone });
