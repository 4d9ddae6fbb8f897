import { statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { Layout } from '../../../shared/installation/layout.ts';
import { SECOND } from '../../../shared/limits.ts';
import { isObject, parseObject } from '../../../shared/net/envelope.ts';
import { contents, copyEntry, entryAt, pathsIn, readText, rename, writeExactly } from '../../../shared/os/files.ts';
import { asRootIfSafe } from '../../../shared/os/rights.ts';
import { fromBridge } from './bridge.ts';
import { isTemporary, journalOf, partsOf, removeTemporaryFiles } from './temporary.ts';

/**
 * macOS keeps a port from an account other than root while another account's closed connections linger there, which
 * they do for 30 s. launchd then takes up to 10 s to start the service again.
 */
const PORTS_HELD_MS = 40 * SECOND;

interface Step {
  path: string;
  /** A file is replaced by one rename. A folder has to be swapped, and is missing between the two renames. */
  kind: 'add' | 'replace' | 'swap';
  /** Where the new file waits, and where the old one is kept. */
  staged: string;
  kept: string;
}

/** What going back has to know about the service as it was before the first step. */
export interface Before {
  wasLoaded: boolean;
  pid?: number;
  /** Of the settings that it had in force. The settings file may have held others. */
  settingsDigest?: string;
  /** Those were the record's `confirmedSettings`. */
  ranConfirmedSettings: boolean;
}

function stepOf(path: string, kind: Step['kind'], index: number): Step {
  return { path, kind, staged: `${path}.change-new-${index}`, kept: `${path}.change-old-${index}` };
}

/**
 * A list of renames, for which everything is written beforehand, so that going back needs no free space. The service
 * can start between any two of them. The list is on disk from the first rename until the command ends.
 */
export class Journal {
  readonly layout: Layout;
  readonly before: Before;
  #steps: Step[] = [];
  /** A stamp for each file that the command found or made, by which a later one knows whether they were touched. */
  #stamps: string[] = [];

  constructor(layout: Layout, before: Before) {
    this.layout = layout;
    this.before = before;
  }

  /** The journal of a command that was killed, if there is one. */
  static leftBehind(layout: Layout): Journal | undefined {
    const { before, steps, stamps } = parseObject(readText(journalOf(layout))) ?? {};
    // An agent's journal can be written by its account, and root must not rename whatever that lists.
    const isOurs = (path: string) =>
      partsOf(layout).includes(path) || (resolve(path) === path && dirname(path) === layout.privateDir);
    if (!isObject(before) || !Array.isArray(steps) || !steps.every((step) => isOurs(String(step?.path))))
      return undefined;

    const journal = new Journal(layout, before as unknown as Before);
    journal.#steps = steps.map(({ path, kind }, index) => stepOf(path, kind, index));
    journal.#stamps = Array.isArray(stamps) ? stamps : [];
    return journal;
  }

  get isEmpty(): boolean {
    return this.#steps.length === 0;
  }

  /** Each file of the installation is still one that the command found or made. */
  get areFilesUntouched(): boolean {
    return stampsOf(this.#filesInPlace()).every((stamp) => this.#stamps.includes(stamp));
  }

  /** After a change of account, macOS keeps the old account's ports for a while. This is how long that may take. */
  portsHeldMs(): number {
    const { kind, privateDir } = this.layout;
    const changesAccount = kind === 'daemon' && this.#steps.some(({ path }) => path === privateDir);
    return changesAccount && entryAt(privateDir)?.uid !== 0 ? PORTS_HELD_MS : 0;
  }

  /** Adds a step, which `commit` will take. `write` makes the new file, link or folder under its temporary name. */
  replace(path: string, write: (staged: string) => void): void {
    const step = stepOf(path, 'add', this.#steps.length);
    write(step.staged);
    const old = entryAt(path);
    if (old) step.kind = old.isDirectory() || entryAt(step.staged)?.isDirectory() ? 'swap' : 'replace';
    if (step.kind === 'replace') copyEntry(path, step.kept);
    this.#steps.push(step);
  }

  /** Adds a second step for the same file. What it keeps is `before`, the text that the first step will have put there. */
  replaceAgain(path: string, mode: number, before: string, after: string): void {
    const step = stepOf(path, 'replace', this.#steps.length);
    writeExactly(step.staged, contents(mode, after));
    writeExactly(step.kept, contents(mode, before));
    this.#steps.push(step);
  }

  /** Call it after the last step has been added. It is the last write that needs free space. */
  write(): void {
    const made = this.#steps.flatMap(({ path, staged, kept }) =>
      path === this.layout.privateDir ? pathsIn(staged) : [staged, kept],
    );
    this.#stamps = stampsOf([...this.#filesInPlace(), ...made]);
    const steps = this.#steps.map(({ path, kind }) => ({ path, kind }));
    const text = JSON.stringify({ before: this.before, steps, stamps: this.#stamps }, null, 2);
    writeExactly(journalOf(this.layout), contents(0o644, `${text}\n`));
  }

  commit(): void {
    for (const step of this.#steps) take(step);
  }

  /** It goes by the files that exist, so it can be repeated, and works from any point of `commit`. */
  undo(): void {
    undoAll(this.#steps);
  }

  /**
   * Leaves the steps of a killed command as they are. Only two places are not fit to stay: on the bridge, and between
   * the two renames of a swap.
   */
  keep(): void {
    this.#leaveBridge();
    const halfSwapped = this.#steps.filter(({ kind, path }) => kind === 'swap' && !entryAt(path));
    undoAll(halfSwapped);
  }

  /** Gives up the way back. */
  close(): void {
    removeTemporaryFiles(this.layout);
  }

  #filesInPlace(): string[] {
    const { program, serviceJson, plist, privateDir } = this.layout;
    return [program, serviceJson, plist, ...pathsIn(privateDir).filter((path) => !isTemporary(path))];
  }

  /** Goes forward if only the final plist is missing, and otherwise back to where the bridge began. */
  #leaveBridge(): void {
    const steps = this.#stepsOnBridge();
    const finalPlist = steps.at(-1);
    if (finalPlist && entryAt(finalPlist.staged) && steps.slice(0, -1).every(isTaken)) {
      take(finalPlist);
      return;
    }
    // The files in the private folder work without the bridge, and someone may have edited them since.
    undoAll(steps.filter(({ path }) => dirname(path) !== this.layout.privateDir));
  }

  /** If the plist is the bridge, the steps from the one that put it there to the one that replaces it. */
  #stepsOnBridge(): Step[] {
    const plist = readText(this.layout.plist);
    if (fromBridge(plist) === plist) return [];
    const [first, last] = this.#steps.filter(({ path }) => path === this.layout.plist).slice(-2);
    return first && last ? this.#steps.slice(this.#steps.indexOf(first), this.#steps.indexOf(last) + 1) : [];
  }
}

function take({ path, kind, staged, kept }: Step): void {
  if (kind === 'swap') rename(path, kept);
  rename(staged, path);
}

const isTaken = ({ kind, staged, kept }: Step) => !entryAt(staged) && (kind === 'add' || entryAt(kept) !== undefined);

function undoAll(steps: Step[]): void {
  for (const step of steps.toReversed()) undoStep(step);
}

function undoStep({ path, kind, staged, kept }: Step): void {
  // Without its kept copy, a step has either been undone already or not begun.
  if (kind !== 'add' && !entryAt(kept)) return;
  const isInPlace = !entryAt(staged) && entryAt(path) !== undefined;
  if (isInPlace && kind !== 'replace') rename(path, staged);
  if (kind !== 'add' && (isInPlace || !entryAt(path))) rename(kept, path);
}

/** A rename keeps a file's stamp, and an edit changes it. A link has the stamp of its target, and a missing file none. */
function stampsOf(paths: string[]): string[] {
  return paths.flatMap((path) => {
    try {
      const { ino, size, mtimeMs } = asRootIfSafe(path, () => statSync(path));
      return `${ino} ${size} ${mtimeMs}`;
    } catch {
      return [];
    }
  });
}
