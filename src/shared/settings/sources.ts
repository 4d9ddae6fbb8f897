import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname } from 'node:path';
import { absolute } from '../os/paths.ts';
import { asRootIfSafe, asServiceAccount, isWritableByServiceAccount } from '../os/rights.ts';
import { Problem } from '../problem.ts';
import { holdsKey, rememberSecret } from '../secrets.ts';
import {
  definitionOf,
  INPUT_FILES,
  isCommand,
  KEY_PREFIXES,
  keySources,
  masked,
  NAMES,
  type Name,
  type Parsed,
  secretsIn,
  settingNamed,
  type Values,
} from './definitions.ts';
import type { Environment } from './environment.ts';
import { hasOurPrefix, isMeantForUs, notASetting } from './names.ts';
import { type SettingsCode, SettingsError } from './settings-error.ts';
import { parseSettingsFile } from './settings-file.ts';
import { type ReadFile, readWithMode } from './small-file.ts';

export { type ReadFile, SettingsError };

export type Origin = 'file' | 'environment' | 'flag';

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
  /** Contents that count in place of what is on disk at their paths. */
  inMemory?: Map<string, ReadFile>;
}

export const NOT_VALID = '(not valid)';

const FILE_HIDDEN = new Problem('unreadable', 'the installed settings cannot be read by this account', 'use sudo');

/** Merges the sources, and collects every problem that is met while their values are used. */
export class SettingsReader {
  readonly values: Values = {};
  readonly origins: Partial<Record<Name, Origin>> = {};
  /** The files that settings name, as they were read. */
  readonly files: Partial<Record<Name, ReadFile>> = {};
  readonly settingsFile?: ReadFile;
  /** The problems that keep the settings from being used. */
  readonly errors: Problem[] = [];
  /** The problems that are only worth a warning. */
  readonly cautions: Problem[] = [];
  readonly #sources: Sources;
  /** The paths that were written with neither a folder nor an extension. Such a word may be a misplaced password. */
  readonly #barePaths = new Set<string>();

  constructor(sources: Sources) {
    const { file, without = [], env, flags = {} } = sources;
    this.#sources = sources;
    if (file) {
      this.settingsFile = this.#mergeFile(file);
      for (const name of without) this.#remove(name);
    }
    this.#merge(env, 'environment');
    this.#merge(flags, 'flag');
  }

  /** A bad value is recorded, and gives the default so that checking can go on. */
  get<N extends Name>(name: N): Parsed<N> {
    const { parse, default: fallback } = definitionOf(name);
    const value = this.values[name];
    const parsed = value === undefined ? undefined : this.check(name, () => parse(value));
    if (parsed === undefined && fallback !== undefined) return parse(fallback) as Parsed<N>;
    return parsed as Parsed<N>;
  }

  /** Parses the file that a setting names, if it is set. */
  file<T>(name: Name, parse: (bytes: Buffer) => T): T | undefined {
    const path = this.values[name];
    if (!path) return undefined;
    // The next two messages leave the path out, because it may be a secret.
    if (holdsKey(path)) {
      this.refuse('invalid', `${name} should be the path of a file, not its contents`);
      return undefined;
    }
    const list = definitionOf(name).isBorrowed ? this.cautions : this.errors;
    if (this.#mayBePassword(path)) {
      addOnce(list, new Problem('unreadable', `${name} names a file that does not exist`, 'check the path'));
      return undefined;
    }
    this.files[name] ??= recording(list, `${name}:`, () => this.#readNamedFile(name, path));
    const file = this.files[name];
    return file && recording(list, `${name}: ${path}`, () => parse(file.bytes));
  }

  /** The value as it may be shown. One that makes no sense may be a secret in the wrong place. */
  displayed(name: Name): string | undefined {
    const { parse, isSecret } = definitionOf(name);
    const value = this.values[name];
    if (value === undefined) return undefined;
    if (isSecret || isCommand(name)) return masked(name, value);
    const parses = recording([], name, () => parse(value)) !== undefined;
    return parses && !holdsKey(value) && !this.#mayBePassword(value) ? masked(name, value) : NOT_VALID;
  }

  /** Records what `work` throws as an error. Its words have to complete a sentence that starts with `subject`. */
  check<T>(subject: string, work: () => T): T | undefined {
    return recording(this.errors, subject, work);
  }

  refuse(code: SettingsCode, problem: string, remedy?: string): void {
    addOnce(this.errors, new Problem(code, problem, remedy));
  }

  warn(code: SettingsCode, problem: string, remedy?: string): void {
    addOnce(this.cautions, new Problem(code, problem, remedy));
  }

  throwProblems(): void {
    if (this.errors.length === 0) return;
    if (!this.#sources.isFileHidden) throw new SettingsError(this.errors, this.cautions);
    // What seems to be missing is probably in the hidden file.
    throw new SettingsError([FILE_HIDDEN, ...this.errors.filter(({ code }) => code !== 'not-set')]);
  }

  #mergeFile(path: string): ReadFile | undefined {
    const file = this.check('the settings file', () => asRootIfSafe(path, () => this.#read(path)));
    if (!file) return undefined;
    const { values, problems } = parseSettingsFile(file.bytes);
    for (const problem of problems) addOnce(this.errors, problem.about(`the settings file ${path}`));
    this.#merge(values, 'file', dirname(path));
    return file;
  }

  /** Relative paths start at `folder`. */
  #merge(written: Environment, origin: Origin, folder = '.'): void {
    // A key string in the environment has to win over a key file in the settings file, too.
    for (const alternatives of KEY_PREFIXES.map(keySources)) {
      if (!alternatives.some((name) => textOf(name, written))) continue;
      for (const name of alternatives) this.#remove(name);
    }
    for (const name of NAMES) {
      const text = textOf(name, written);
      if (text) this.#set(name, text, origin, folder);
      else if (text === '' && definitionOf(name).needsValue) addOnce(this.errors, emptySetting(name));
    }
    this.#checkNames(Object.keys(written), origin);
  }

  #set(name: Name, text: string, origin: Origin, folder: string): void {
    const value = definitionOf(name).isPath ? absolute(folder, text.replace(/^~(?=\/)/, homedir)) : text;
    this.values[name] = value;
    this.origins[name] = origin;
    for (const secret of secretsIn(name, value)) rememberSecret(secret);
    if (INPUT_FILES.includes(name) && !/^[~./]|\.\w{1,4}$/.test(text)) this.#barePaths.add(value);
    if (origin === 'file' && looksLikeVariable(name, text))
      this.warn('invalid', `${name} holds a $, but variables are not expanded in a settings file`, 'write it out');
  }

  #checkNames(names: string[], origin: Origin): void {
    // The environment holds the variables of Anka's own tools as well, so there only our prefix counts.
    const isFault = origin === 'file' ? isMeantForUs : hasOurPrefix;
    for (const name of names.filter((name) => !settingNamed(name))) {
      if (isFault(name)) addOnce(this.errors, notASetting(name, 'remove it'));
      else if (origin === 'file') addOnce(this.cautions, notASetting(name, 'it has no effect, so remove it'));
    }
  }

  #remove(name: Name): void {
    delete this.values[name];
    delete this.origins[name];
  }

  /** If the service's account can write the settings file, it chooses the paths in it, so they get only its rights. */
  #readNamedFile(name: Name, path: string): ReadFile {
    const { file } = this.#sources;
    const isChosenByService = this.origins[name] === 'file' && file !== undefined && isWritableByServiceAccount(file);
    const read = () => this.#read(path);
    return isChosenByService ? asServiceAccount(read) : asRootIfSafe(path, read);
  }

  #read(path: string): ReadFile {
    const { inMemory, isReload } = this.#sources;
    return inMemory?.get(path) ?? readWithMode(path, !isReload);
  }

  #mayBePassword(path: string): boolean {
    return this.#barePaths.has(path) && !asRootIfSafe(path, () => existsSync(path));
  }
}

export function emptySetting(name: Name): Problem {
  const remedy = `give it a value, or get the default by leaving it out (\`anka-auth-proxy config unset ${name}\`)`;
  return new Problem('invalid', `${name} is empty`, remedy);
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
  // A password may hold a $, so there it counts only if the whole value is a variable or a command.
  const mayHoldPassword = definitionOf(name).isSecret || name.endsWith('_PROXY');
  return mayHoldPassword ? /^\$(\{\w+\}|[A-Z_]+|\(.+\))$/.test(text) : /\$[{(A-Za-z_]/.test(text);
}

/** Returns the result of `work`, or adds its problem to `list`. */
function recording<T>(list: Problem[], subject: string, work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    const { code, problem, remedy } = Problem.from(error);
    // A library's error is about the value too, and no fault of ours.
    addOnce(list, new Problem(code === 'internal' ? 'invalid' : code, `${subject} ${problem}`, remedy));
    return undefined;
  }
}

/** A setting may be read several times. */
function addOnce(list: Problem[], problem: Problem): void {
  if (!list.some(({ message }) => message === problem.message)) list.push(problem);
}
