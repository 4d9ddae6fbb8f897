// One source of settings: the file, the environment or the flags.
import { homedir } from 'node:os';
import { closest, distance } from 'fastest-levenshtein';
import { absolute } from '../os/paths.ts';
import { Problem } from '../problem.ts';
import { definitionOf, INPUT_FILES, isCommand, NAMES, type Name, settingNamed, type Values } from './definitions.ts';
import type { Environment } from './environment.ts';

export type Origin = 'file' | 'environment' | 'flag';

export interface Layer {
  origin: Origin;
  /** With every path made absolute. */
  values: Values;
  /** The paths that were written with neither a folder nor an extension. Such a word may be a misplaced password. */
  barePaths: string[];
  cautions: Problem[];
}

/** Relative paths start at `folder`. */
export function readLayer(written: Environment, origin: Origin, folder = '.'): Layer {
  const layer: Layer = { origin, values: {}, barePaths: [], cautions: [] };
  for (const name of NAMES) {
    const text = textOf(name, written);
    if (!text) continue;
    const value = definitionOf(name).isPath ? absolute(folder, text.replace(/^~(?=\/)/, homedir)) : text;
    layer.values[name] = value;
    if (INPUT_FILES.includes(name) && !/^[~./]|\.\w{1,4}$/.test(text)) layer.barePaths.push(value);
    if (origin === 'file' && looksLikeVariable(name, text)) {
      const problem = `${name} holds a $, but variables are not expanded in a settings file`;
      layer.cautions.push(new Problem('invalid', problem, 'write the value out'));
    }
  }
  layer.cautions.push(...unknownNamesIn(written, origin));
  return layer;
}

function unknownNamesIn(written: Environment, origin: Origin): Problem[] {
  // The environment holds the variables of Anka's own tools as well.
  const isMeantForUs = (name: string) => origin === 'file' || name.startsWith('ANKA_PROXY_');
  return Object.keys(written)
    .filter((name) => isMeantForUs(name) && !settingNamed(name))
    .map((name) => notASetting(name, 'it has no effect, so remove it'));
}

/** `remedy` is for a name that resembles no setting. */
export function notASetting(name: string, remedy: string): Problem {
  const nearest = closest(name.toUpperCase(), NAMES);
  const isNear = name.startsWith('ANKA_') || distance(name.toUpperCase(), nearest) <= 4;
  // What stands before an `=` may be the last line of a key, which must not be shown.
  const looksLikeName = /^\w+$/.test(name) && (isNear || name.includes('_') || name.length < 12);
  const problem = `${looksLikeName ? name : 'a name'} is not a setting`;
  return new Problem('unknown-setting', problem, isNear ? `did you mean ${nearest}?` : remedy);
}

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
