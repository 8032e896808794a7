/**
 * Whether `text` matches `glob`, where `*` is any run of characters and `?` is one. Only the latest `*` is ever
 * retried, so the cost is at most the product of the two lengths.
 */
export function matchesGlob(glob: string, text: string): boolean {
  let inGlob = 0;
  let inText = 0;
  let afterStar = -1;
  let starEnd = 0;
  while (inText < text.length) {
    if (glob[inGlob] === '*') {
      afterStar = ++inGlob;
      starEnd = inText;
    } else if (glob[inGlob] === '?') {
      inGlob++;
      inText += width(text, inText);
    } else if (glob[inGlob] === text[inText]) {
      inGlob++;
      inText++;
    } else if (afterStar >= 0) {
      inGlob = afterStar;
      inText = starEnd += width(text, starEnd);
    } else {
      return false;
    }
  }
  while (glob[inGlob] === '*') inGlob++;
  return inGlob === glob.length;
}

/** The code units of the character at this index. */
export function width(text: string, index: number): number {
  return text.codePointAt(index)! > 0xffff ? 2 : 1;
}
