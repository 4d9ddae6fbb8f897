// One source of settings: the file, the environment or the flags.
import { homedir } from 'node:os';
import { closest, distance } from 'fastest-levenshtein';
import { absolute } from '../os/paths.ts';
import { Problem } from '../problem.ts';
import { definitionOf, INPUT_FILES, isCommand, NAMES, type Name, settingNamed, type Values } from './definitions.ts';
import type { Environment } from './environment.ts';

const OUR_PREFIX = /^ANKA_PROXY_/i;
const MOST_SLIPS = 3;
/** Without the prefix a name is short, and a few slips would turn it into another program's. */
const LETTERS_PER_SLIP = 6;

export type Origin = 'file' | 'environment' | 'flag';

export interface Layer {
  origin: Origin;
  /** With every path made absolute. */
  values: Values;
  /** The paths that were written with neither a folder nor an extension. Such a word may be a misplaced password. */
  barePaths: string[];
  errors: Problem[];
  cautions: Problem[];
}

/** Relative paths start at `folder`. */
export function readLayer(written: Environment, origin: Origin, folder = '.'): Layer {
  const layer: Layer = { origin, values: {}, barePaths: [], errors: [], cautions: [] };
  for (const name of NAMES) {
    const text = textOf(name, written);
    if (text === '' && definitionOf(name).needsValue) layer.errors.push(emptySetting(name));
    if (!text) continue;
    const value = definitionOf(name).isPath ? absolute(folder, text.replace(/^~(?=\/)/, homedir)) : text;
    layer.values[name] = value;
    if (INPUT_FILES.includes(name) && !/^[~./]|\.\w{1,4}$/.test(text)) layer.barePaths.push(value);
    if (origin === 'file' && looksLikeVariable(name, text)) {
      const problem = `${name} holds a $, but variables are not expanded in a settings file`;
      layer.cautions.push(new Problem('invalid', problem, 'write the value out'));
    }
  }
  addUnknownNames(layer, Object.keys(written));
  return layer;
}

function addUnknownNames({ origin, errors, cautions }: Layer, names: string[]): void {
  for (const name of names.filter((name) => !settingNamed(name))) {
    // The environment holds the variables of Anka's own tools as well, so there only our prefix counts.
    const isFault = origin === 'file' ? isMeantForUs(name) : OUR_PREFIX.test(name);
    if (isFault) errors.push(notASetting(name, 'remove it'));
    else if (origin === 'file') cautions.push(notASetting(name, 'it has no effect, so remove it'));
  }
}

export function isMeantForUs(name: string): boolean {
  return OUR_PREFIX.test(name) || settingMisspeltAs(name) !== undefined;
}

export function emptySetting(name: Name): Problem {
  const remedy = `give it a value, or get the default by leaving it out (\`anka-auth-proxy config unset ${name}\`)`;
  return new Problem('invalid', `${name} is empty`, remedy);
}

/** `remedy` is for a name that resembles no setting. */
export function notASetting(name: string, remedy: string): Problem {
  const nearest = settingMisspeltAs(name) ?? closest(name.toUpperCase(), NAMES);
  const isNear = name.startsWith('ANKA_') || settingMisspeltAs(name) || distance(name.toUpperCase(), nearest) <= 4;
  // What stands before an `=` may be the last line of a key, which must not be shown.
  const looksLikeName = /^[\w.-]+$/.test(name) && (isNear || name.includes('_') || name.length < 12);
  const problem = `${looksLikeName ? name : 'a name'} is not a setting`;
  return new Problem('unknown-setting', problem, isNear ? `did you mean ${nearest}?` : remedy);
}

/** The setting of ours that a name was surely meant for: it has a few slips, or lacks some of its prefix. */
function settingMisspeltAs(text: string): Name | undefined {
  const written = text.toUpperCase().replace(/[.-]/g, '_');
  const slipsFrom = (name: Name) => Math.min(distance(written, name), distance(stemOf(written), stemOf(name)));
  const isClose = (name: Name) =>
    distance(written, name) <= MOST_SLIPS || slipsFrom(name) <= stemOf(name).length / LETTERS_PER_SLIP;
  return NAMES.filter((name) => name.startsWith('ANKA_') && isClose(name)).sort(
    (a, b) => slipsFrom(a) - slipsFrom(b),
  )[0];
}

const stemOf = (name: string) => name.replace(/^(ANKA_)?(AUTH_)?(PROXY_)?/, '');

function textOf(name: Name, written: Environment): string | undefined {
  // Spaces may be part of a password.
  if (name === 'ANKA_PROXY_KEYSTORE_PASSWORD') return written[name];
  // As in curl, the lower case wins.
  const lowerCase = definitionOf(name).isBorrowed ? written[name.toLowerCase()] : undefined;
  return (lowerCase || written[name])?.trim();
}

function looksLikeVariable(name: Name, text: string): boolean {
  // A command runs in a shell, which does expand variables.
  if (isCommand(name)) return false;
  // A password may hold a $, so there it counts only if the whole value is a variable.
  const mayHoldPassword = definitionOf(name).isSecret || name.endsWith('_PROXY');
  return mayHoldPassword ? /^\$(\{\w+\}|[A-Z_]+)$/.test(text) : /\$[{(A-Za-z_]/.test(text);
}
