// Where an offline copy's rows are kept: in IndexedDB, or in memory where there is none.
import { describe, EyrieError } from "./error.js";

/** @import { Progress, Row } from "./copy-rows.js" */
/** @typedef {string[] | "unsent" | "all"} Selection Ids, or a kind of row. */
/** @typedef {{rows?: Row[], progress?: Progress}} Update A row with nothing in it is removed. */

/**
 * @typedef {object} Storage
 * @property {boolean} persistent
 * @property {(which: Selection) => Promise<{rows: Row[], progress: Progress}>} read
 * @property {(which: Selection, change: (rows: Row[], progress: Progress) => Update) => Promise<void>} update
 *   Reads and writes in one transaction.
 * @property {() => void} close
 * @property {() => Promise<void>} destroy
 */

/**
 * @param {string} name
 * @param {(error: EyrieError) => void} onLost Hears that another tab or the browser has removed the database.
 * @returns {Promise<Storage>}
 */
export async function openStorage(name, onLost) {
  if (!globalThis.indexedDB) return inMemory();
  const database = await guarded(() => {
    const opening = indexedDB.open(name, 1);
    opening.onupgradeneeded = () => {
      // Only rows with an edit have this key, so the index lists just those.
      opening.result.createObjectStore("rows", { keyPath: "id" }).createIndex("unsent", "edit.stamp");
      opening.result.createObjectStore("progress");
    };
    return resultOf(opening);
  });
  database.onversionchange = database.onclose = () => {
    database.close();
    onLost(new EyrieError("storage", "the offline copy was removed from this browser"));
  };
  return {
    persistent: true,
    read: (which) => guarded(() => select(database.transaction(STORES), which)),
    update: (which, change) => update(database, which, change),
    close: () => database.close(),
    destroy: () => guarded(() => resultOf(indexedDB.deleteDatabase(name))).then(() => {}),
  };
}

const STORES = ["rows", "progress"];

/**
 * @param {IDBTransaction} transaction
 * @param {Selection} which
 */
async function select(transaction, which) {
  const store = transaction.objectStore("rows");
  const requests = Array.isArray(which)
    ? which.map((id) => store.get(id))
    : [(which === "all" ? store : store.index("unsent")).getAll()];
  // Requests finish in order, so the last stands for all.
  const progress = (await resultOf(transaction.objectStore("progress").get(0))) ?? {};
  const rows = Array.isArray(which) ? which.map((id, at) => requests[at].result ?? blank(id)) : requests[0].result;
  return { rows, progress };
}

/**
 * @param {IDBDatabase} database
 * @param {Selection} which
 * @param {(rows: Row[], progress: Progress) => Update} change Its own errors pass as they are.
 */
async function update(database, which, change) {
  // Strict, since an unsent write exists nowhere else.
  const transaction = await guarded(async () => database.transaction(STORES, "readwrite", { durability: "strict" }));
  const before = await guarded(() => select(transaction, which));
  const { rows = [], progress } = change(before.rows, before.progress);
  await guarded(() => {
    const store = transaction.objectStore("rows");
    try {
      for (const row of rows) isBlank(row) ? store.delete(row.id) : store.put(row);
      if (progress) transaction.objectStore("progress").put(progress, 0);
    } catch (error) {
      transaction.abort();
      throw error;
    }
    return new Promise((resolve, reject) => {
      transaction.oncomplete = resolve;
      transaction.onabort = () => reject(transaction.error);
    });
  });
}

/** @returns {Storage} */
function inMemory() {
  /** @type {Map<string, Row>} */
  const kept = new Map();
  /** @type {Progress} */
  let progress = {};
  /** @param {Selection} which */
  const pick = (which) =>
    Array.isArray(which)
      ? which.map((id) => kept.get(id) ?? blank(id))
      : [...kept.values()].filter((row) => which === "all" || row.edit);
  return {
    persistent: false,
    read: async (which) => ({ rows: pick(which), progress }),
    async update(which, change) {
      const after = change(pick(which), progress);
      for (const row of after.rows ?? []) isBlank(row) ? kept.delete(row.id) : kept.set(row.id, row);
      progress = after.progress ?? progress;
    },
    close() {},
    destroy: async () => kept.clear(),
  };
}

/**
 * @param {string} id
 * @returns {Row}
 */
export const blank = (id) => ({ id, server: null });

/** @param {Row} row */
const isBlank = (row) => !row.server && !row.edit && !row.deletedAt;

/**
 * @template T
 * @param {IDBRequest<T>} request
 * @returns {Promise<T>}
 */
function resultOf(request) {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

/**
 * @template T
 * @param {() => Promise<T>} work
 */
async function guarded(work) {
  try {
    return await work();
  } catch (cause) {
    throw new EyrieError("storage", `IndexedDB failed: ${describe(cause)}`, { cause });
  }
}
