// Removing the score of a blocked user, whose entries are on no page.
import { boardPath, call, token, withQuery } from "./api.js";
import { ask, field } from "./dialogs.js";
import { element, messageOf, notify } from "./ui.js";
import { date } from "./wording.js";

/** @import { Board, Standings, UserInfo } from "./api.js" */

/** @param {UserInfo} user */
export async function removeHiddenScore({ uid }) {
  /** @type {Board[]} */
  const boards = await call("GET", "leaderboards");
  if (!token.get()) return;
  if (boards.length === 0) throw new Error("There are no leaderboards.");
  const board = element("select", {}, ...boards.map(({ name }) => new Option(name, name)));
  const period = element("select");
  const dialog = ask({
    title: `Remove a score of uid ${uid}?`,
    content: [
      "Their scores are hidden while they are blocked, and return if you unblock them. This deletes one for good.",
      field("Leaderboard", board),
      field("Period, by its start", period),
    ],
    verb: "Remove",
    danger: true,
    async action() {
      const name = board.value;
      await call("DELETE", `${boardPath(name)}/entries/${uid}?period=${period.value}`);
      notify(`Removed any score that uid ${uid} had in that period of ${name}.`);
    },
  });

  async function offerPeriods() {
    const chosen = boards[board.selectedIndex];
    dialog.allow(false);
    dialog.fail("");
    period.replaceChildren();
    try {
      const options = await periodsOf(chosen);
      if (chosen.name !== board.value) return;
      period.replaceChildren(...options);
      dialog.allow(true);
    } catch (error) {
      if (chosen.name === board.value) dialog.fail(messageOf(error));
    }
  }
  board.onchange = offerPeriods;
  await offerPeriods();
}

/**
 * Each is named by its start, so that a reset while the dialog is open changes nothing.
 * @param {Board} board
 */
async function periodsOf({ name, reset }) {
  if (reset === null) return [new Option("All time", "0")];
  const options = [];
  for (const [period, label] of Object.entries({ current: "Current", previous: "Previous" })) {
    /** @type {Standings} */
    const { period_start: start } = await call("GET", withQuery(boardPath(name), { period, limit: 1 }));
    if (start !== null) options.push(new Option(`${label}: ${date(start * 1000)}`, `${start}`));
  }
  return options;
}
