// What the last overview said of the server, for the parts of the page that poll something else.

/** @import { NodeInfo, Overview } from "./api.js" */

export const server = {
  /** @type {string[]} Those that are on. */
  services: [],
  /** @type {NodeInfo[]} */
  nodes: [],
  /** How far its clock is ahead of the browser's. */
  skew: 0,
};

/** @param {Overview} overview */
export function noteServer({ now, services, nodes }) {
  Object.assign(server, { services, nodes, skew: now - Date.now() });
}

export const serverTime = () => Date.now() + server.skew;
