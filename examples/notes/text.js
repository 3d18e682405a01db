// Makes the changes of both sides to `base`. Where both replaced the same words, it keeps both, a line each.
export function mergeText(base, mine, theirs) {
  const others = edits(base, theirs);
  const own = edits(base, mine).filter((edit) => !others.some((other) => JSON.stringify(other) === JSON.stringify(edit)));
  // What is being typed stays in one piece if it comes first.
  const all = [...own.filter(({ start, end }) => start === end), ...others, ...own.filter(({ start, end }) => start < end)];
  let [merged, at] = ["", 0];
  for (const { start, end, text } of all.sort((one, other) => one.start - other.start)) {
    merged += (start >= at ? base.slice(at, start) : start < end && text ? "\n" : "") + text;
    at = Math.max(at, end);
  }
  return merged + base.slice(at);
}

// Changes a field's text, and leaves the caret where it was in that text.
export function showText(field, next) {
  const isCaret = field.selectionStart === field.selectionEnd;
  for (const { start, end, text } of edits(field.value, next).reverse()) field.setRangeText(text, start, end);
  if (isCaret) field.selectionStart = field.selectionEnd;
}

// The ranges of `old` to replace, in order, so that it becomes `next`.
function edits(old, next, offset = 0) {
  if (old === next) return [];
  const shortest = Math.min(old.length, next.length);
  let [head, tail] = [0, 0];
  while (head < shortest && old[head] === next[head]) head += 1;
  // No edit takes half of an emoji, and a replacement takes whole words.
  if (/[\uD800-\uDBFF]/.test(old.charAt(head - 1))) head -= 1;
  while (head + tail < shortest && old.at(-1 - tail) === next.at(-1 - tail)) tail += 1;
  if (/[\uDC00-\uDFFF]/.test(old.charAt(old.length - tail))) tail -= 1;
  if (head + tail < shortest) {
    while (head > 0 && old[head - 1].trim()) head -= 1;
    while (tail > 0 && old.at(-tail).trim()) tail -= 1;
  }
  const [gone, text] = [old, next].map((side) => side.slice(head, side.length - tail));
  const start = offset + head;

  // A word that is once on each side has stayed, with edits before and after it.
  const [before, after] = [gone, text].map((side) => side.split(/(\s+)/));
  const isOnce = (word, words) => words.includes(word) && words.indexOf(word) === words.lastIndexOf(word);
  const kept = before.filter((word) => word.trim() && isOnce(word, before) && isOnce(word, after));
  if (kept.length === 0) return [{ start, end: start + gone.length, text }];
  const word = kept[kept.length >> 1];
  const [from, to] = [before, after].map((words) => words.slice(0, words.indexOf(word)).join("").length);
  return [
    ...edits(gone.slice(0, from), text.slice(0, to), start),
    ...edits(gone.slice(from + word.length), text.slice(to + word.length), start + from + word.length),
  ];
}
