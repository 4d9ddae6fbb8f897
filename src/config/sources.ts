import { existsSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname } from 'node:path';
import { closest, distance } from 'fastest-levenshtein';
import { messageOf } from '../failure.ts';
import { absolute } from '../system/paths.ts';
import { asService, forOperator, isWithinReach } from '../system/rights.ts';
import { holdsKey } from '../text.ts';
import {
  definitionOf,
  INPUT_FILES,
  KEY_PREFIXES,
  keySources,
  masked,
  NAMES,
  type Name,
  type Parsed,
  settingNamed,
  type Values,
} from './definitions.ts';
import type { Environment } from './environment.ts';
import { parseSettingsFile } from './settings-file.ts';
import { readSmallFile } from './small-file.ts';

export interface Sources {
  flags?: Values;
  env: Environment;
  file?: string;
  /** Settings of the file that count as not written. */
  without?: Name[];
  /** What a key command gets, where that is not `env`. */
  commandEnv?: Environment;
  /** There are installed settings, but this account may not read them. */
  isFileHidden?: boolean;
  /** Transfers are running, so reading must not wait for a pipe. */
  isReload?: boolean;
}

export type Origin = 'file' | 'environment' | 'flag';

export interface ReadFile {
  bytes: Buffer;
  /** Zero for a pipe. */
  mode: number;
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

export function notASetting(name: string): string {
  const nearest = closest(name.toUpperCase(), NAMES);
  const isNear = name.startsWith('ANKA_') || distance(name.toUpperCase(), nearest) <= 4;
  // What stands before an `=` may be the last line of a key.
  const shown = /^[A-Z\d_]+$/i.test(name) && (isNear || name.includes('_') || name.length < 12) ? name : 'a name';
  return `${shown} is not a setting; ${isNear ? `did you mean ${nearest}?` : 'it is ignored, so remove it'}`;
}

/** Merges the sources, and collects every problem that is met while their values are used. */
export class SettingsReader {
  readonly values: Values = {};
  readonly origins: Partial<Record<Name, Origin>> = {};
  /** The files that settings name, as they were read. */
  readonly files: Partial<Record<Name, ReadFile>> = {};
  readonly settingsFile?: ReadFile;
  readonly problems = new Set<string>();
  readonly warnings = new Set<string>();
  readonly #isFileHidden: boolean;
  readonly #bareWords = new Set<string | undefined>();
  readonly #read: (path: string) => ReadFile;
  /** The service's account can write the settings file, and so chooses the paths in it. */
  readonly #isFileTheServices: boolean;

  constructor({ flags = {}, env, file, without = [], isFileHidden = false, isReload = false }: Sources) {
    this.#read = (path) => read(path, !isReload);
    this.#isFileHidden = isFileHidden;
    this.#isFileTheServices = file !== undefined && isWithinReach(file);
    this.settingsFile = file
      ? this.check('the settings file', () => forOperator(file, () => this.#read(file)))
      : undefined;
    if (file && this.settingsFile) {
      const { values, problems } = parseSettingsFile(this.settingsFile.bytes);
      for (const problem of problems) this.problems.add(`the settings file ${file} ${problem}`);
      this.#merge(values, dirname(file), 'file');
      for (const name of without) this.#remove(name);
    }
    this.#merge(env, '.', 'environment');
    this.#merge(flags, '.', 'flag');
  }

  /** A bad value is recorded, and gives the default so that checking can go on. */
  get<N extends Name>(name: N): Parsed<N> {
    const { parse, default: fallback } = definitionOf(name);
    const value = this.values[name];
    const parsed = value === undefined ? undefined : this.check(name, () => parse(value));
    return (parsed ?? (fallback === undefined ? undefined : parse(fallback))) as Parsed<N>;
  }

  check<T>(subject: string, attempt: () => T, report = this.problems): T | undefined {
    try {
      return attempt();
    } catch (error) {
      report.add(`${subject} ${messageOf(error)}`);
      return undefined;
    }
  }

  /** Parses the file that a setting names, if it is set. */
  file<T>(name: Name, parse: (bytes: Buffer) => T): T | undefined {
    const path = this.values[name];
    if (!path) return undefined;
    // Such a "path" must not be repeated in a message.
    if (holdsKey(path)) {
      this.problems.add(`${name} should be the path of a file, not its contents`);
      return undefined;
    }
    const report = definitionOf(name).isBorrowed ? this.warnings : this.problems;
    if (this.#mayBePassword(name)) {
      report.add(`${name} names a file that does not exist; check the path`);
      return undefined;
    }
    const isTheServices = this.origins[name] === 'file' && this.#isFileTheServices;
    const open = () => (isTheServices ? asService(() => this.#read(path)) : forOperator(path, () => this.#read(path)));
    const file = this.files[name] ?? this.check(`${name}:`, open, report);
    this.files[name] = file;
    return file && this.check(`${name}: ${path}`, () => parse(file.bytes), report);
  }

  /** The value as it may be shown. One that makes no sense may be a secret in the wrong place. */
  displayed(name: Name): string | undefined {
    const { parse, isSecret } = definitionOf(name);
    const value = this.values[name];
    if (value === undefined || isSecret || name.endsWith('_COMMAND')) return value && masked(name, value);
    const parses = this.check(name, () => parse(value), new Set()) !== undefined;
    return parses && !holdsKey(value) && !this.#mayBePassword(name) ? masked(name, value) : '(not valid)';
  }

  /** It was written with neither a folder nor an extension, and there is no such file. */
  #mayBePassword(name: Name): boolean {
    const path = this.values[name] ?? '';
    return this.#bareWords.has(path) && !forOperator(path, () => existsSync(path));
  }

  throwProblems(): void {
    if (this.problems.size === 0) return;
    if (!this.#isFileHidden) throw new SettingsError([...this.problems], [...this.warnings]);
    // What seems to be missing is probably in that file.
    const certain = [...this.problems].filter((problem) => !/ (is|are) not set;/.test(problem));
    throw new SettingsError(['the installed settings cannot be read by this account; use sudo', ...certain]);
  }

  #remove(name: Name): void {
    delete this.values[name];
    delete this.origins[name];
  }

  #merge(layer: Environment, folder: string, origin: Origin): void {
    const found: Values = {};
    for (const name of NAMES) {
      const { isPath, isBorrowed, isSecret } = definitionOf(name);
      // As in curl, the lower case wins.
      const written = (isBorrowed && layer[name.toLowerCase()]) || layer[name];
      // Spaces may be part of a password.
      const value = name === 'ANKA_PROXY_KEYSTORE_PASSWORD' ? written : written?.trim();
      if (!value) continue;
      found[name] = isPath ? absolute(folder, value.replace(/^~(?=\/)/, homedir)) : value;
      if (INPUT_FILES.includes(name) && !/^[~./]|\.\w{1,4}$/.test(value)) this.#bareWords.add(found[name]);
      const mayHoldDollar = isSecret || /_(COMMAND|PROXY)$/.test(name);
      if (
        origin === 'file' &&
        (mayHoldDollar ? /^\$(\{\w+\}|[A-Z_]+)$/ : /\$[{(A-Za-z_]/).test(value) &&
        !name.endsWith('_COMMAND')
      )
        this.warnings.add(`${name} holds a $, but variables are not expanded in a settings file; write the value out`);
    }
    // A key string in the environment has to win over a key file in the settings file, too.
    for (const sources of KEY_PREFIXES.map(keySources)) {
      if (sources.some((name) => name in found)) for (const name of sources) this.#remove(name);
    }
    Object.assign(this.values, found);
    for (const name of Object.keys(found) as Name[]) this.origins[name] = origin;

    // The environment holds the variables of Anka's own tools as well.
    const isOurs = (name: string) => origin === 'file' || name.startsWith('ANKA_PROXY_');
    for (const name of Object.keys(layer))
      if (isOurs(name) && !settingNamed(name)) this.warnings.add(notASetting(name));
  }
}

function read(path: string, mayWait: boolean): ReadFile {
  const bytes = readSmallFile(path, mayWait);
  const stats = statSync(path, { throwIfNoEntry: false });
  return { bytes, mode: stats?.isFile() ? stats.mode & 0o777 : 0 };
}
