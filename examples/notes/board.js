const WEEK = 7 * 24 * 3600 * 1000;
const [list, resets] = ["#board", "#resets"].map((id) => document.querySelector(id));

export async function showBoard(client, notes, name) {
  const board = client.board("weekly");
  for (;;) {
    try {
      const { entries, resetsAt } = await board.page({ pageSize: 10 });
      list.replaceChildren(...entries.map(newRow));
      resets.textContent = `Starts afresh on ${new Date(resetsAt).toLocaleDateString("en", { dateStyle: "full" })}.`;

      // The score comes from the notes, so those that were written offline count too.
      const score = (await notes.list()).filter(({ data }) => data.created >= resetsAt - WEEK).length;
      const [mine] = (await board.page({ around: "me", pageSize: 1 })).entries;
      if (notes.status.state === "synced" && score !== (mine?.score ?? 0)) await board.submit(score, { name });
    } catch (error) {
      resets.textContent = error.kind === "unreachable" ? "The ranking needs a connection." : error.message;
    }
    await new Promise((wake) => setTimeout(wake, 2000));
  }
}

function newRow({ rank, name, score, you }) {
  const row = Object.assign(document.createElement("li"), { className: you ? "you" : "" });
  for (const text of [rank, `${name ?? "Anonymous"}${you ? " (you)" : ""}`, score]) {
    row.append(Object.assign(document.createElement("bdi"), { textContent: text }));
  }
  return row;
}
