import { homedir } from 'node:os';
import { dirname, resolve } from 'node:path';
import { closest, distance } from 'fastest-levenshtein';
import { messageOf } from '../failure.ts';
import { definitionOf, KEY_PREFIXES, keySources, NAMES, type Name, type Parsed, type Values } from './definitions.ts';
import type { Environment } from './environment.ts';
import { parseSettingsFile } from './settings-file.ts';
import { readSmallFile } from './small-file.ts';

export interface Sources {
  flags?: Values;
  env: Environment;
  file?: string;
  /** There are installed settings, but this account may not read them. */
  isFileHidden?: boolean;
}

export class SettingsError extends Error {
  override name = 'SettingsError';

  constructor(
    readonly problems: string[],
    readonly warnings: string[] = [],
  ) {
    super(problems.join('\n'));
  }
}

/** Merges the sources, and collects every problem that is met while their values are used. */
export class SettingsReader {
  readonly values: Values = {};
  readonly problems = new Set<string>();
  readonly warnings = new Set<string>();
  readonly #isFileHidden: boolean;

  constructor({ flags = {}, env, file, isFileHidden = false }: Sources) {
    this.#isFileHidden = isFileHidden;
    if (file) this.#merge(this.#readFile(file), dirname(file), true);
    this.#merge(env, '.', false);
    this.#merge(flags, '.', false);
  }

  /** A bad value is recorded, and gives the default so that checking can go on. */
  get<N extends Name>(name: N): Parsed<N> {
    const { parse, default: fallback } = definitionOf(name);
    const value = this.values[name];
    const parsed = value === undefined ? undefined : this.check(name, () => parse(value));
    return (parsed ?? (fallback === undefined ? undefined : parse(fallback))) as Parsed<N>;
  }

  check<T>(subject: string, attempt: () => T): T | undefined {
    try {
      return attempt();
    } catch (error) {
      this.problems.add(`${subject} ${messageOf(error)}`);
      return undefined;
    }
  }

  /** Parses the file that a setting names, if it is set. */
  file<T>(name: Name, parse: (bytes: Buffer) => T): T | undefined {
    const path = this.values[name];
    if (!path) return undefined;
    // Such a "path" must not be repeated in a message.
    if (/-----BEGIN|MII[\w+/]{60}|LS0tLS1CRUdJT/.test(path)) {
      this.problems.add(`${name} should be the path of a file, not its contents`);
      return undefined;
    }
    const bytes = this.check(`${name}:`, () => readSmallFile(path));
    return bytes && this.check(`${name}: ${path}`, () => parse(bytes));
  }

  throwProblems(): void {
    if (this.problems.size === 0) return;
    const hint = this.#isFileHidden ? ['the installed settings cannot be read by this account; use sudo'] : [];
    throw new SettingsError([...hint, ...this.problems], [...this.warnings]);
  }

  #readFile(path: string): Environment {
    const bytes = this.check('the settings file', () => readSmallFile(path));
    if (!bytes) return {};
    const { values, problems } = parseSettingsFile(bytes);
    for (const problem of problems) this.problems.add(`the settings file ${path} ${problem}`);
    return values;
  }

  #merge(layer: Environment, folder: string, isOurs: boolean): void {
    const found: Values = {};
    for (const name of NAMES) {
      // Spaces may be part of a password.
      const value = name === 'ANKA_PROXY_KEYSTORE_PASSWORD' ? layer[name] : layer[name]?.trim();
      if (value) found[name] = definitionOf(name).isPath ? resolve(folder, value.replace(/^~(?=\/)/, homedir)) : value;
    }
    // A key string in the environment has to win over a key file in the settings file, too.
    for (const sources of KEY_PREFIXES.map(keySources)) {
      if (sources.some((name) => name in found)) for (const name of sources) delete this.values[name];
    }
    Object.assign(this.values, found);

    for (const name of Object.keys(layer).filter((name) => !(NAMES as string[]).includes(name))) {
      const nearest = closest(name.toUpperCase(), NAMES);
      // The environment holds the variables of Anka's own tools as well.
      const isSuspect = name.startsWith('ANKA_PROXY_') || (isOurs && distance(name.toUpperCase(), nearest) <= 4);
      if (isSuspect) this.warnings.add(`${name} is not a setting; did you mean ${nearest}?`);
    }
  }
}
