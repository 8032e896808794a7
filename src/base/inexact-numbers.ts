/** A string or a number of JSON. Strings are matched so that the digits inside them are passed over. */
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const MAX_SHOWN_DIGITS = 40;

/** A warning if `JSON.parse` changes a number of this valid JSON, as it does with most ids of 17 digits or more. */
export function warnOfInexactNumbers(json: string): string | undefined {
  for (const [token] of json.matchAll(TOKEN)) {
    if (token.startsWith('"') || normalize(token) === normalize(String(Number(token)))) continue;
    const shown = token.length > MAX_SHOWN_DIGITS ? `${token.slice(0, MAX_SHOWN_DIGITS)}…` : token;
    return `The number ${shown} becomes ${Number(token)} in JavaScript. Put it in quotes to keep every digit.`;
  }
  return undefined;
}

/** The same text for all ways to write one amount, such as 1500, 1500.0 and 1.5e3. */
function normalize(number: string): string {
  const [mantissa = '', exponent = '0'] = number.replace('-', '').split(/e/i);
  const [whole = '', fraction = ''] = mantissa.split('.');
  const digits = (whole + fraction).replace(/^0+/, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return end === 0 ? '0' : `${digits.slice(0, end)}e${Number(exponent) - fraction.length + digits.length - end}`;
}
