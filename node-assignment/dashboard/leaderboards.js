// The leaderboards, the entries of one of them, and removing an entry.
import { APP, ApiError, SYNC, boardPath, call, withQuery } from "./api.js";
import { ask } from "./dialogs.js";
import { feed, pagedFeed, reportIn } from "./feed.js";
import { jumpTo } from "./look-up.js";
import { element, explain, fill, find, notify, reveal, showRows } from "./ui.js";
import { date, number } from "./wording.js";

/**
 * @import { Board, Entry, Overview, Standings } from "./api.js"
 *
 * @typedef {{board: Board, period: "current" | "previous"}} Ranking
 * @typedef {Ranking & {start: number | null}} ShownRanking
 */

const PAGE_SIZE = 10;
const ORDERS = { desc: "Highest first", asc: "Lowest first" };
const KEEPS = { best: "keeps the best", latest: "keeps the latest", sum: "keeps the sum" };

const section = find("#leaderboards");

/** @type {Board[]} */
let known = [];
/** @type {Ranking | null} */
let chosen = null;

const boards = feed({ path: () => "leaderboards", show: showBoards, report: reportBoards });

// It runs only while a ranking is chosen.
const entries = pagedFeed({
  path: (cursor) => {
    const { board, period } = /** @type {Ranking} */ (chosen);
    return withQuery(boardPath(board.name), { period, limit: PAGE_SIZE, cursor });
  },
  measure: ({ entries, next }) => ({ count: entries.length, next }),
  show: showEntries,
  report: reportIn("#entries-failure"),
  pager: "#entry-pager",
});

/**
 * Shows the leaderboards, unless the cluster serves only Sync.
 * @param {Overview} overview
 */
export function offerLeaderboards({ services, nodes }) {
  const onlySync = !services.includes(APP) || (nodes.length > 0 && nodes.every((node) => node.service === SYNC));
  if (onlySync) return hideLeaderboards();
  if (!section.hidden) return;
  section.hidden = false;
  boards.start();
}

export function hideLeaderboards() {
  section.hidden = true;
  boards.stop();
  clear();
}

function clear() {
  showBoards([]);
  reveal(section, { "#no-boards": false });
}

/** @param {unknown} error */
function reportBoards(error) {
  const lacksCommons = error instanceof ApiError && error.status === "no-commons";
  if (lacksCommons) clear();
  explain(section, { "#no-commons": lacksCommons ? error.message : "" });
  reportIn("#boards-failure")(lacksCommons ? null : error);
}

/** @param {Board[]} all */
function showBoards(all) {
  known = all;
  reveal(section, { "#no-boards": all.length === 0, "#rankings": all.length > 0 });
  const same = all.find(({ name, reset }) => name === chosen?.board.name && reset === chosen.board.reset);
  if (same) listBoards();
  else choose(all.length > 0 ? { board: all[0], period: "current" } : null);
}

function listBoards() {
  showRows("#boards", "#board-row", known, (board) => board.name, showBoard);
}

/** @type {(row: HTMLElement, board: Board) => void} */
function showBoard(row, board) {
  const { name, order, keep, reset, resets_at, server_only, entries } = board;
  fill(row, {
    ".name": name,
    ".count": `${number(entries)} ${entries === 1 ? "entry" : "entries"}`,
    ".rules": `${ORDERS[order]} · ${KEEPS[keep]}`,
    ".cron": reset ?? "",
    ".next-reset": resets_at === null ? "Never resets" : `Next reset ${date(resets_at * 1000)}`,
  });
  reveal(row, { ".server-only": server_only, ".reset": reset !== null });
  const button = find(".name", row);
  button.ariaCurrent = name === chosen?.board.name ? "true" : null;
  button.onclick = () => {
    choose({ board, period: "current" });
    find("#ranking").focus();
  };
}

/** @param {Ranking | null} ranking */
function choose(ranking) {
  entries.stop();
  chosen = ranking;
  listBoards();
  // The rows of one ranking must never stand under the name of another.
  find("#entries").replaceChildren();
  fill(section, { "#ranking-title": ranking?.board.name ?? "" });
  reveal(section, { "#no-entries": false, "#periods": Boolean(ranking?.board.reset) });
  if (!ranking) return;
  for (const period of /** @type {const} */ (["current", "previous"])) {
    const button = find(`#${period}-period`);
    button.ariaPressed = `${period === ranking.period}`;
    button.onclick = () => choose({ ...ranking, period });
  }
  entries.start();
}

/** @param {Standings} standings */
function showEntries({ entries, period_start }) {
  const [ranking, list] = [{ .../** @type {Ranking} */ (chosen), start: period_start }, find("#entries")];
  const hadFocus = list.contains(document.activeElement);
  showRows("#entries", "#entry-row", entries, (entry) => entry.uid, (row, entry) => showEntry(row, ranking, entry));
  reveal(section, { "#no-entries": entries.length === 0 });
  if (hadFocus && !list.contains(document.activeElement)) find("#ranking").focus({ preventScroll: true });
}

/** @type {(row: HTMLElement, ranking: ShownRanking, entry: Entry) => void} */
function showEntry(row, ranking, entry) {
  const { rank, uid, name, score, metadata } = entry;
  fill(row, {
    ".rank": number(rank),
    ".name": name ?? "No name",
    ".score": number(score),
    ".uid": `uid ${uid}`,
    ".metadata": metadata ? JSON.stringify(metadata) : "",
  });
  find(".name", row).classList.toggle("muted", name === null);
  find(".uid", row).onclick = () => jumpTo(uid);
  Object.assign(find(".remove", row), { ariaLabel: `Remove uid ${uid}`, onclick: () => remove(ranking, entry) });
}

/** @type {(ranking: ShownRanking, entry: Entry) => void} */
function remove(ranking, { uid, name, score }) {
  const from = `${ranking.period === "previous" ? "the previous period of " : ""}${ranking.board.name}`;
  ask({
    title: `Remove the entry of uid ${uid}?`,
    content: [
      ...(name === null ? [] : [element("strong", {}, name)]),
      `This deletes their score of ${number(score)} from ${from}, and cannot be undone.`,
      "They can still submit scores. To keep them off every leaderboard, block them.",
    ],
    verb: "Remove",
    danger: true,
    async action() {
      // Not `period`, which means another one if the board is reset while the dialog is open.
      await call("DELETE", `${boardPath(ranking.board.name)}/entries/${uid}?period=${ranking.start}`);
      notify(`Removed uid ${uid} from ${from}.`);
    },
  });
}
