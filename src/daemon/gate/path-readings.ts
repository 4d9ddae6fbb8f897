import { unescape as percentDecode } from 'node:querystring';

/** What servers and the gateways before them do to a path. Any of these may happen, in any order, repeatedly. */
const TRANSFORMS: ((path: string) => string)[] = [
  (path) => percentDecode(path),
  (path) => path.replace(/;[^/]*/g, ''),
  (path) => path.replace(/[?#].*/s, ''),
  (path) => path.normalize('NFKC'),
  (path) => path.toLowerCase(),
];

/** Each of these is resolved differently by different servers, and no Anka route needs it. */
const AMBIGUITIES: [pattern: RegExp, what: string][] = [
  [/\/\s*\.\.?[.\s]*(\/|$)/, 'a dot segment'],
  [/\/\//, 'a doubled slash'],
  [/\\/, 'a backslash'],
  [/\p{Cc}/u, 'a control character'],
  [/%25(25)+[\da-f]{2}|%u[\da-f]{4}/, 'an unusual encoding'],
];

/** Nearly every path is like this: it has no ambiguity, and nothing to transform but its case. */
const PLAIN = /^(\/[\w-][\w.-]*)+$/;

const MAX_READINGS = 32;
/** For a path that is not plain. Normalizing takes time by the square of the length. */
const MAX_LENGTH = 1024;

/** Every way in which a server might read the path, in lower case, or what makes it too ambiguous to judge. */
export function readingsOf(path: string): { readings: string[] } | { ambiguity: string } {
  if (PLAIN.test(path)) return { readings: [path.toLowerCase()] };
  if (path.length > MAX_LENGTH) return { ambiguity: `unusual characters and a length over ${MAX_LENGTH}` };
  if (path.includes('#') || !isWellEncoded(path)) return { ambiguity: 'a malformed encoding' };
  const all = new Set([path]);
  // A Set's iterator also visits what is added on the way.
  for (const reading of all) {
    for (const transform of TRANSFORMS) all.add(transform(reading));
    if (all.size > MAX_READINGS) return { ambiguity: 'too many layers of encoding' };
  }
  const readings = [...all].map((reading) => reading.toLowerCase());
  const found = AMBIGUITIES.find(([pattern]) => readings.some((reading) => pattern.test(reading)));
  return found ? { ambiguity: found[1] } : { readings };
}

function isWellEncoded(path: string): boolean {
  try {
    decodeURIComponent(path);
    return true;
  } catch {
    return false;
  }
}
