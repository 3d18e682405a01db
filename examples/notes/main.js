import { showBoard } from "./board.js";
import { Client } from "./eyrie-client/index.js";
import { showNotes } from "./notes.js";
import { keepPage } from "./offline.js";

const user = new URLSearchParams(location.search).get("user");
if (user) {
  document.querySelector("#sign-in").hidden = true;
  Object.assign(document.querySelector("#account"), { hidden: false, textContent: `Sign out ${user}` });

  // `eyrie dev` has its token server one port below the site.
  const client = new Client(`http://${location.hostname}:${location.port - 1}`, { devUser: user, patience: 0 });
  const notes = await showNotes(client);
  document.querySelector("#app").hidden = false;
  showBoard(client, notes, user);
}
keepPage();
