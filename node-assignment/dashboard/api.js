// The operator's API, and the token that opens it.
import { withoutCommands } from "./wording.js";

/**
 * @typedef {object} NodeInfo
 * @property {number} id
 * @property {string} url
 * @property {string} service
 * @property {"eyrie" | "mozilla"} kind Only Eyrie's own nodes are probed and told of revocations, and can move users.
 * @property {number} capacity
 * @property {number} users
 * @property {number | null} stored_bytes
 * @property {number | null} free_bytes Unknown on a database server.
 * @property {boolean} downed
 * @property {boolean} backoff
 * @property {boolean} draining
 * @property {boolean} healthy
 * @property {string | null} problem
 *
 * @typedef {object} UserInfo
 * @property {number} uid
 * @property {string} service
 * @property {string} email
 * @property {string | null} node
 * @property {number} generation
 * @property {number} epoch
 * @property {boolean} blocked
 * @property {string | null} device
 * @property {number} created_at
 * @property {number | null} replaced_at
 * @property {string | null} moving_to
 * @property {string[]} data_left_on
 * @property {boolean} data_missing Their shard has gone back to before their data was moved to it.
 * @property {number} pending_calls
 * @property {number | null} stored_bytes Known if their node is Eyrie's, and answers.
 *
 * @typedef {object} Job
 * @property {number} id
 * @property {"drain" | "rebalance"} kind
 * @property {string} service
 * @property {string | null} url
 * @property {"running" | "done" | "failed" | "stopped"} state
 * @property {string | null} error
 * @property {number} moved
 * @property {number} total
 * @property {number} bytes_copied
 * @property {number} bytes_total An estimate.
 * @property {number | null} seconds_left
 * @property {number} started_at
 * @property {number | null} ended_at
 *
 * @typedef {object} Move Its bytes and time left are known only for a user who is large enough to be copied in pages.
 * @property {number} uid
 * @property {number} number It rises with each of the user's moves.
 * @property {string} from
 * @property {string} to
 * @property {boolean} from_backup The data comes from a backup, and `from` may be the same as `to`.
 * @property {number | null} bytes_copied
 * @property {number | null} bytes_total
 * @property {number | null} seconds_left
 * @property {number} started_at
 *
 * @typedef {object} Refusal
 * @property {number} at When it last happened.
 * @property {number} count
 * @property {number} code
 * @property {string} cause
 * @property {string} request
 * @property {string} client
 * @property {string | null} account One that waits to be admitted.
 *
 * @typedef {object} Board
 * @property {string} name
 * @property {"desc" | "asc"} order
 * @property {"best" | "latest" | "sum"} keep
 * @property {string | null} reset Five cron fields in UTC.
 * @property {number | null} resets_at In Unix seconds, unlike the other times.
 * @property {boolean} server_only
 * @property {number} entries In this period.
 *
 * @typedef {object} Shard How one of Eyrie's own nodes stands to the directory.
 * @property {string} url
 * @property {string | null} problem It reads on from the node's name. Either of the two may have gone back.
 *
 * @typedef {object} BackupStatus
 * @property {string | null} to Null if this server's settings have no `[backup]`.
 * @property {boolean} running
 * @property {{at: number, state: "whole" | "partial" | "failed", backup: string, problem: string | null} | null} last
 * @property {number | null} whole_at When the last whole backup was begun.
 * @property {number | null} whole_age In seconds.
 * @property {string[]} warnings
 *
 * @typedef {object} Backup One that is `replaced` holds what one user had before a restore.
 * @property {string} name
 * @property {string} backup Its folder or URL.
 * @property {"whole" | "partial" | "replaced" | "unfinished" | "damaged"} state
 * @property {number | null} created_at
 * @property {number | null} size
 * @property {number | null} users
 * @property {string | null} problem
 *
 * @typedef {object} AuditEntry
 * @property {number} id
 * @property {number} at
 * @property {string} actor
 * @property {"command" | "api"} via
 * @property {string} action As the command is named.
 * @property {string} target A URL, a uid or a name. It may be empty.
 * @property {string} detail
 * @property {"done" | "failed" | null} outcome Null while it runs, or if its process died.
 *
 * @typedef {object} Overview
 * @property {number} now
 * @property {boolean} read_only The token is the `viewer_token`.
 * @property {string[]} services Those that are on.
 * @property {string | null} tokenserver_url Null if this server's settings have no `[tokenserver]`.
 * @property {NodeInfo[]} nodes
 * @property {Move[]} moves
 * @property {Backlog[]} backlog
 * @property {Job[]} jobs
 * @property {Shard[]} shards
 * @property {MissingData} missing_data
 *
 * @typedef {{count: number, uids: number[]}} MissingData Only the first few users are named.
 * @typedef {{rank: number, uid: number, name: string | null, score: number, metadata: object | null}} Entry
 * @typedef {{entries: Entry[], next: string | null, period_start: number | null}} Standings In Unix seconds.
 * @typedef {{url: string, calls: number, since: number | null}} Backlog
 * @typedef {{from: string, to: string, users: number}} Transfer
 * @typedef {{transfers: Transfer[], without_room: number, left_out?: string[]}} Plan
 * @typedef {{command: string, url: string, expires_at: number}} Invitation
 * @typedef {{at: number, requests: number, errors: number, mean_ms: number, max_ms: number}} Minute
 * @typedef {{url: string, minutes: Minute[] | null}} Traffic It lacks the minutes without requests.
 * @typedef {{name: string, records: number, bytes: number}} Bucket
 * @typedef {{id: string, version: number, data: string}} StoredRecord
 * @typedef {{pending: string[]}} Delivery
 * @typedef {{uid: number, backup: string, created_at: number, replaced: string | null}} Restored
 */

export const APP = "app-1.0";
export const SYNC = "sync-1.5";

const TOKEN_KEY = "eyrie-token";

/** Fires `refused` when the server turns the token down, and `changed` after a write. */
export const events = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  /** @param {string} value */
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
  clear: () => sessionStorage.removeItem(TOKEN_KEY),
};

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {string} [status] As in the reply's body, such as `not-found`.
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/**
 * Leaves out the parameters that are empty.
 * @type {(path: string, parameters: Record<string, string | number | undefined>) => string}
 */
export function withQuery(path, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined && value !== "");
  return `${path}?${new URLSearchParams(given.map(([name, value]) => [name, `${value}`]))}`;
}

/** @param {string} board */
export const boardPath = (board) => `leaderboards/${encodeURIComponent(board)}`;

/**
 * Gives the reply's JSON, or throws an error that is fit to show.
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>}
 */
export async function call(method, path, body, signal) {
  const shown = token.get() ?? "";
  // No header can carry other characters, and fetch would report them as a network failure.
  const headers = { Authorization: `Bearer ${/^[ -~]*$/.test(shown) ? shown : ""}` };
  let response, text;
  try {
    response = await fetch(`api/${path}`, {
      method,
      headers: body ? { ...headers, "Content-Type": "application/json" } : headers,
      body: body && JSON.stringify(body),
      cache: "no-store",
      signal,
    });
    text = await response.text();
  } catch (cause) {
    throw new Error("The server cannot be reached.", { cause });
  }
  if (response.status === 401 && shown === token.get()) events.dispatchEvent(new Event("refused"));
  if (!response.ok) throw errorOf(response.status, text);
  if (method !== "GET") events.dispatchEvent(new Event("changed"));
  return text ? JSON.parse(text) : null;
}

/**
 * @param {number} code
 * @param {string} text An error's body, which a proxy may have written.
 */
function errorOf(code, text) {
  const vague = `The server answered ${code}.`;
  try {
    /** @type {{status: string, errors: {description: string}[]}} */
    const { status, errors } = JSON.parse(text);
    return new ApiError(errors.map((error) => withoutCommands(error.description)).join("; ") || vague, status);
  } catch {
    return new ApiError(vague);
  }
}
