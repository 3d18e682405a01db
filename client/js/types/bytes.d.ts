/**
 * Gives no bytes for text that is not base64.
 * @param {string} text
 */
export function fromBase64(text: string): Uint8Array<ArrayBuffer>;
/** @param {number} count How many random bytes. */
export function randomHex(count: number): string;
export function utf8(text: string): Uint8Array<ArrayBuffer>;
export function toBase64(digest: ArrayBuffer): string;
