// Compiled against the packed client, and never run.
import { Client, EyrieError, type Bucket, type Conflict, type Entry, type OfflineCopy } from "eyrie-client";

interface Save {
  level: number;
}

const client = new Client("https://example.com", { assertion: async () => "jwt" });
const saves: Bucket<Save> = client.bucket<Save>("saves");
const { version } = await saves.put("slot", { level: 1 }, { ifVersion: 0, ttl: 1000 });
await client.writeRecords([{ bucket: "saves", id: "slot", deleted: true, ifVersion: version }]);
for await (const { data } of saves.list()) data.level.toFixed();
for await (const { records } of saves.watch({ signal: AbortSignal.timeout(1) })) {
  for (const record of records) if (!record.deleted) record.data.level.toFixed();
}

const onConflict = ({ local, remote }: Conflict<Save>) => local ?? remote;
const copy: OfflineCopy<Save> = await saves.openCopy({ user: "al", onConflict });
await copy.update("slot", (save) => ({ level: (save?.level ?? 0) + 1 }));
copy.status.refused.map(({ error }) => error instanceof EyrieError && error.code);

export const top: Entry[] = (await client.board("weekly").page({ around: "me" })).entries;
export const number: number = (await client.increment()).number;

// @ts-expect-error The data has the bucket's type.
await saves.put("slot", { level: "one" });
// @ts-expect-error A record may be absent.
(await saves.get("slot")).data;
// @ts-expect-error A write has data, or deletes.
await client.writeRecords([{ bucket: "saves", id: "slot" }]);
// @ts-expect-error Conflicts are the app's to decide.
await saves.openCopy({ user: "al" });
// @ts-expect-error There is no such state.
copy.status.state === "online";
