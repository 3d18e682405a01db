/**
 * Gives `value`, unless JSON would lose some of it.
 * @template T
 * @param {T} value
 */
export function checkJson<T>(value: T): T;
/**
 * As `JSON.stringify`, but it throws where that would lose something.
 * @param {unknown} value
 * @returns {string | undefined}
 */
export function toJson(value: unknown): string | undefined;
