// How the backups stand, making one, and the list of them.
import { call } from "./api.js";
import { feed } from "./feed.js";
import { serverTime } from "./server.js";
import { complain, explain, fill, find, messageOf, notify, reveal, showRows } from "./ui.js";
import { bytes, date, duration, plural, preciseDate, withoutCommands } from "./wording.js";

/** @import { Backup, BackupStatus } from "./api.js" */

const POLL_MS = { busy: 500, calm: 5000 };
const STATES = {
  none: { label: "None", tone: "warn" },
  whole: { label: "Whole", tone: "good" },
  partial: { label: "Partial", tone: "warn" },
  failed: { label: "Failed", tone: "bad" },
  replaced: { label: "Before a restore", tone: "" },
  unfinished: { label: "Unfinished", tone: "" },
  damaged: { label: "Damaged", tone: "bad" },
};

const section = find("#backups");
const shelf = find("#shelf");

/** @type {BackupStatus | null} */
let known = null;
/** @type {{after: number | undefined} | null} The backup that this page began, by the time of the one before it. */
let awaited = null;
let latestListing = 0;

const status = feed({
  path: () => "backups/status",
  show: showStatus,
  report: (error) =>
    explain(section, { "#backup-status-failure": error ? `This is not updating. ${messageOf(error)}` : "" }),
  pause: (data) => (data?.running ? POLL_MS.busy : POLL_MS.calm),
});

export const backups = {
  start: status.start,
  stop() {
    status.stop();
    known = awaited = null;
    openShelf(false);
    fill(section, { "#last-backup": "", "#last-whole": "", "#backup-to code": "" });
    reveal(section, { "#backup-status": false, "#back-up": false, "#list-backups": false });
  },
};

/** @param {string} message One of the server's. */
const sentence = (message) =>
  message.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1)).replace(/\.?$/, ".");

/** @type {(age: number, time: number) => string} */
const ago = (age, time) => `${duration(age)} ago, ${date(time)}`;

/** @param {BackupStatus} current */
function showStatus(current) {
  const { to, running, last, whole_at, whole_age, warnings } = current;
  const { label, tone } = STATES[last?.state ?? "none"];
  const whole = whole_at === null ? "" : `Last whole backup ${ago((whole_age ?? 0) * 1000, whole_at)}`;
  fill(section, {
    "#backup-state": label,
    "#last-backup": last ? `Last backup ${ago(serverTime() - last.at, last.at)}` : "",
    "#last-whole": last?.state === "whole" ? "" : whole,
    "#backup-to code": to ?? "",
  });
  find("#backup-state").className = `state ${tone}`;
  reveal(section, { "#backup-status": true, "#backup-running": running });
  reveal(section, { "#backup-to": to !== null, "#back-up": to !== null, "#list-backups": to !== null });
  // Disabling the button instead would drop the focus.
  find("#back-up").ariaDisabled = running ? "true" : null;
  showRows("#backup-warnings", "#warning-row", warnings, (warning) => warning, (row, warning) => {
    explain(row, { p: sentence(warning) });
  });

  if (known && known.last?.at !== last?.at) refreshBackups();
  known = current;
  if (!awaited || running || !last || last.at === awaited.after) return;
  awaited = null;
  const problem = withoutCommands(last.problem ?? "");
  if (last.state === "whole") notify("Made a whole backup.");
  else if (last.state === "partial") notify(`The backup is partial: ${problem}`, "warn");
  else notify(`The backup failed: ${problem}`, "bad");
}

async function backUp() {
  const button = find("#back-up");
  if (button.ariaDisabled) return;
  button.ariaDisabled = "true";
  try {
    /** @type {BackupStatus} */
    const { last } = await call("POST", "backups");
    if (known) awaited = { after: last?.at };
  } catch (error) {
    button.ariaDisabled = null;
    complain(error);
  }
}

/** @param {boolean} open */
function openShelf(open) {
  shelf.hidden = !open;
  Object.assign(find("#list-backups"), { ariaExpanded: `${open}`, textContent: open ? "Hide all" : "Show all" });
  showShelf([], open ? "Loading…" : "");
  refreshBackups();
}

/** Loads the list if it is open. It is never polled, since each listing may cost requests to S3. */
export async function refreshBackups() {
  const turn = ++latestListing;
  if (shelf.hidden) return;
  try {
    /** @type {Backup[]} */
    const all = await call("GET", "backups");
    if (turn === latestListing) showShelf(all, all.length === 0 ? "There are none yet." : "");
  } catch (error) {
    if (turn === latestListing) showShelf([], messageOf(error), "callout bad");
  }
}

/** @type {(all: Backup[], note: string, tone?: string) => void} */
function showShelf(all, note, tone = "muted") {
  explain(shelf, { "#shelf-note": note });
  find("#shelf-note").className = tone;
  showRows("#backup-list", "#backup-row", all, (backup) => backup.name, showBackup);
}

/** @type {(row: HTMLElement, backup: Backup) => void} */
function showBackup(row, { name, state, created_at, size, users, problem }) {
  const { label, tone } = STATES[state];
  fill(row, {
    ".when": created_at === null ? "No date" : date(created_at),
    ".badge": label,
    ".name": name,
    ".contents": size === null || users === null ? "" : `${plural(users, "user")} · ${bytes(size)}`,
  });
  find(".badge", row).className = `badge ${tone}`;
  explain(row, { ".problem": problem ?? "" });
}

/**
 * The backups that a user can be restored from.
 * @param {number} uid
 * @param {Backup[]} all
 */
export function choicesFor(uid, all) {
  const ofCluster = (/** @type {Backup} */ { state }) => state === "whole" || state === "partial";
  const options = all
    .filter((backup) => ofCluster(backup) || (backup.state === "replaced" && backup.name.endsWith(`-replaced-${uid}`)))
    .map(({ name, state, created_at }) => {
      // With seconds, since a restore and its undoing may fall into one minute.
      const time = preciseDate(created_at ?? 0);
      return new Option(`${time} (${state === "replaced" ? "before a restore" : state})`, name);
    });
  return all.some(ofCluster) ? [new Option("The newest backup that has them", "latest"), ...options] : options;
}

find("#back-up").onclick = backUp;
find("#list-backups").onclick = () => openShelf(shelf.hidden);
