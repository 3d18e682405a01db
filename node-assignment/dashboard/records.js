// A user's buckets and records. Each request goes into the audit log, so nothing here is polled.
import { call, withQuery } from "./api.js";
import { present } from "./dialogs.js";
import { explain, fill, find, fromTemplate, messageOf, showRows } from "./ui.js";
import { bytes, plural } from "./wording.js";

/** @import { Bucket, StoredRecord } from "./api.js" */

/** @param {number} uid */
export function viewRecords(uid) {
  const view = fromTemplate("#records");
  const [list, more] = [find(".records", view), find(".more", view)];
  let latest = 0;

  /**
   * Shows the reply, unless the operator has asked for something else since.
   * @type {(parameters: {bucket?: string, after?: string}, show: (reply: any) => void) => Promise<void>}
   */
  async function load(parameters, show) {
    const turn = ++latest;
    explain(view, { ".note": "Loading…", ".problem": "" });
    try {
      const reply = await call("GET", withQuery(`users/${uid}/records`, parameters));
      if (turn !== latest) return;
      fill(view, { ".note": "" });
      show(reply);
    } catch (error) {
      if (turn === latest) explain(view, { ".note": "", ".problem": messageOf(error) });
    }
  }

  /** @param {{buckets: Bucket[]}} reply */
  function showBuckets({ buckets }) {
    if (buckets.length === 0) fill(view, { ".note": "They have no records." });
    showRows(find(".buckets", view), "#bucket-row", buckets, (bucket) => bucket.name, (row, bucket) => {
      fill(row, { ".name": bucket.name, ".size": `${plural(bucket.records, "record")} · ${bytes(bucket.bytes)}` });
      find(".name", row).onclick = () => open(bucket.name, row);
    });
  }

  /** @type {(bucket: string, chosen: HTMLElement) => void} */
  function open(bucket, chosen) {
    for (const row of view.querySelectorAll(".buckets > li")) row.ariaCurrent = row === chosen ? "true" : null;
    list.replaceChildren();
    more.hidden = true;
    loadPage(bucket);
  }

  /** @type {(bucket: string, after?: string) => Promise<void>} */
  const loadPage = (bucket, after) =>
    load({ bucket, after }, (/** @type {{records: StoredRecord[], next: string | null}} */ { records, next }) => {
      const rows = records.map(recordRow);
      list.append(...rows);
      if (list.childElementCount === 0) fill(view, { ".note": "This bucket is empty." });
      // The button has moved far down, or is gone.
      if (after !== undefined) rows[0]?.focus();
      Object.assign(more, { hidden: next === null, onclick: next === null ? null : () => loadPage(bucket, next) });
    });

  present(`Records of uid ${uid}`, [view]).classList.add("large");
  load({}, showBuckets);
}

/** @param {StoredRecord} record */
function recordRow({ id, version, data }) {
  const row = fromTemplate("#record-row");
  // As it is stored: parsing it would round large numbers.
  fill(row, { ".id": id, ".version": `version ${version}`, ".data": data });
  return row;
}
