// Signs the operator in, and keeps the page up to date.
import { events, token } from "./api.js";
import { audit } from "./audit.js";
import { backups } from "./backups.js";
import { feed } from "./feed.js";
import { hideLeaderboards, offerLeaderboards } from "./leaderboards.js";
import { lookUp } from "./look-up.js";
import { showOverview } from "./overview.js";
import { refusals } from "./refusals.js";
import { noteServer } from "./server.js";
import { traffic } from "./traffic.js";
import { fill, find, messageOf, reveal } from "./ui.js";
import { offerNodeFilter, userList } from "./user-list.js";

/** @import { Overview } from "./api.js" */

const POLL_MS = { busy: 500, calm: 2000, hidden: 15000 };
const TIMEOUT_MS = 8000;
const LISTS = [userList, refusals, backups, traffic, audit];

const tokenInput = find("#token", document, HTMLInputElement);
const queryInput = find("#query", document, HTMLInputElement);

/** @type {Date | null} */
let updatedAt = null;

/** @param {Overview} overview */
const isBusy = ({ moves, jobs }) => moves.length > 0 || jobs.some((job) => job.state === "running");

const cluster = feed({
  path: () => "overview",
  show: showCluster,
  report: showConnection,
  pause: (overview) => (overview && isBusy(overview) ? POLL_MS.busy : POLL_MS.calm),
  // The tab's title tells of failing nodes.
  hiddenPause: POLL_MS.hidden,
  timeout: TIMEOUT_MS,
});

/** @param {Overview} overview */
function showCluster(overview) {
  updatedAt = new Date();
  noteServer(overview);
  showReadOnly(overview.read_only);
  showOverview(overview);
  offerNodeFilter(overview.nodes);
  offerLeaderboards(overview);
  if (find("#cluster").hidden) showSignedIn(true);
}

/** @param {boolean} signedIn */
function showSignedIn(signedIn) {
  reveal(document, { "#sign-in": !signedIn, "#cluster": signedIn, "#connection": signedIn, "#sign-out": signedIn });
  for (const list of LISTS) {
    if (signedIn) list.start();
    else list.stop();
  }
}

/**
 * The style sheet hides what has the class `admin`.
 * @param {boolean} readOnly
 */
function showReadOnly(readOnly) {
  document.body.classList.toggle("read-only", readOnly);
  reveal(document, { "#read-only": readOnly });
}

/** @param {unknown} error */
function showConnection(error) {
  const failure = error ? messageOf(error) : "";
  const age = updatedAt ? ` What you see is from ${updatedAt.toLocaleTimeString()}.` : "";
  fill(document, {
    "#connection": failure ? "Not updating" : "Live",
    "#outage": failure ? `${failure.replace(/\.?$/, ".")}${age} Trying again…` : "",
  });
  find("#connection").className = `state ${failure ? "bad" : "good"}`;
  find("#cluster").classList.toggle("stale", Boolean(failure));
  if (failure) document.title = "Not updating · Eyrie";
}

/** @param {string} refusal */
function signOut(refusal) {
  token.clear();
  cluster.stop();
  hideLeaderboards();
  updatedAt = null;
  queryInput.value = "";
  lookUp("");
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  for (const data of document.querySelectorAll(".rows, #totals, #notice")) data.replaceChildren();
  document.title = "Eyrie";
  fill(document, { "#refusal": refusal });
  showReadOnly(false);
  showSignedIn(false);
  tokenInput.focus();
}

/** Takes the token from a `#token=` link, and out of the address bar. */
function start() {
  // URLSearchParams would turn a token's `+` into a space.
  const linked = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (linked !== null) history.replaceState(null, "", location.pathname + location.search);
  if (linked) token.set(linked);
  if (token.get()) cluster.start();
  else signOut("");
}

find("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(tokenInput.value.trim());
  tokenInput.value = "";
  fill(document, { "#refusal": "" });
  cluster.start();
};
find("#look-up").onsubmit = (event) => {
  event.preventDefault();
  lookUp(queryInput.value.trim());
};
find("#sign-out").onclick = () => signOut("");
events.addEventListener("refused", () => signOut("The server did not accept that token."));
addEventListener("hashchange", start);
start();
