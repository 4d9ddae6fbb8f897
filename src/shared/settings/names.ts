// What to say about a name that is no setting.
import { closest, distance } from 'fastest-levenshtein';
import { Problem } from '../problem.ts';
import { NAMES, type Name } from './definitions.ts';

const MOST_TYPOS = 3;
/** Without the prefix a name is short, and a few typos would turn it into another program's. */
const LETTERS_PER_TYPO = 6;

export const hasOurPrefix = (name: string): boolean => /^ANKA_PROXY_/i.test(name);

export const isMeantForUs = (name: string): boolean => hasOurPrefix(name) || settingMisspeltAs(name) !== undefined;

/** `remedy` is for a name that resembles no setting. */
export function notASetting(name: string, remedy: string): Problem {
  const meant = settingMisspeltAs(name);
  const nearest = meant ?? closest(name.toUpperCase(), NAMES);
  const isNear = meant || name.startsWith('ANKA_') || distance(name.toUpperCase(), nearest) <= 4;
  // What stands before an `=` may be the last line of a key, which must not be shown.
  const looksLikeName = /^[\w.-]+$/.test(name) && (isNear || name.includes('_') || name.length < 12);
  const problem = `${looksLikeName ? name : 'a name'} is not a setting`;
  return new Problem('unknown-setting', problem, isNear ? `did you mean ${nearest}?` : remedy);
}

/** The setting of ours that a name was surely meant for: it has a few typos, or lacks some of its prefix. */
function settingMisspeltAs(text: string): Name | undefined {
  const written = text.toUpperCase().replace(/[.-]/g, '_');
  const typosFrom = (name: Name) => Math.min(distance(written, name), distance(stemOf(written), stemOf(name)));
  const isClose = (name: Name) =>
    distance(written, name) <= MOST_TYPOS || typosFrom(name) <= stemOf(name).length / LETTERS_PER_TYPO;
  const candidates = NAMES.filter((name) => name.startsWith('ANKA_') && isClose(name));
  return candidates.sort((a, b) => typosFrom(a) - typosFrom(b))[0];
}

const stemOf = (name: string) => name.replace(/^(ANKA_)?(AUTH_)?(PROXY_)?/, '');
