import { readlinkSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Layout } from '../config/layout.ts';
import { codeOf } from '../failure.ts';
import { parseObject } from '../net/envelope.ts';
import { forOperator } from '../system/rights.ts';
import { findTool, runTool } from '../system/tools.ts';
import { contents, entryAt, partialBeside, readFile, remove, rename, writeExactly } from './files.ts';

const PARTS = ['program', 'secrets', 'logs', 'settings', 'notice', 'plist'] as const;
export type Part = (typeof PARTS)[number];

/** Names parts and never paths, as an agent's own account can write it. */
export interface Journal {
  /** `swapping`: the parts may be a mixture. `applied`: all are new, but not known to work. */
  phase: 'swapping' | 'applied';
  /** Whether each part had a predecessor. */
  parts: Partial<Record<Part, boolean>>;
  /** What was to happen to a service that was loaded. */
  action?: 'reload' | 'restart';
}

/**
 * Replaces parts of an installation so that, wherever it is killed, the next run can go back. Each new part is staged
 * beside its place, and the old one is kept there until the commit.
 */
export class Transaction {
  readonly #layout: Layout;
  readonly #journal: string;
  readonly #lock: string;
  #parts: Journal['parts'] = {};
  #isLocked = false;

  constructor(layout: Layout) {
    this.#layout = layout;
    this.#journal = join(layout.home, 'change.json');
    this.#lock = join(layout.home, 'change.lock');
  }

  /** Set from the first step that touches the service until the commit. */
  get unfinished(): Journal | undefined {
    return entryAt(this.#journal) && (parseObject(readFile(this.#journal).toString()) as Journal | undefined);
  }

  /** Throws if another change is running. The lock is a link, as that is made together with its text. */
  async lock(): Promise<void> {
    if (this.#isLocked) return;
    const [{ home }, mine] = [this.#layout, await signatureOf(process.pid)];
    const holder = entryAt(this.#lock) && forOperator(home, () => readlinkSync(this.#lock));
    const pid = Number.parseInt(holder ?? '', 10);
    const busy = new Error(`another change is in progress${pid ? ` (pid ${pid})` : ''}; wait for it to end`);
    if (pid > 0 && holder === (await signatureOf(pid))) throw busy;
    if (holder !== undefined) remove(this.#lock);
    try {
      forOperator(home, () => symlinkSync(mine, this.#lock));
    } catch (error) {
      throw codeOf(error) === 'EEXIST' ? busy : error;
    }
    this.#isLocked = true;
  }

  unlock(): void {
    if (!this.#isLocked) return;
    if (!this.unfinished) this.#sweep();
    remove(this.#lock);
  }

  /** Whatever can fail for want of space or rights fails here, while nothing has changed. */
  stage(part: Part, write: (path: string) => void): void {
    const { path, staged, kept } = this.#places(part);
    const old = entryAt(path);
    for (const leftOver of [staged, kept]) remove(leftOver);
    write(staged);
    // A file is then replaced by one rename, so that it is never missing.
    if (old && !isFolder(part)) writeExactly(kept, contents(entryAt(staged)?.mode ?? 0o600, readFile(path)));
    this.#parts[part] = old !== undefined;
  }

  /** Call before the service is touched. */
  begin(action: Journal['action']): void {
    this.#write({ phase: 'swapping', parts: this.#parts, action });
  }

  swap(): void {
    for (const part of PARTS.filter((part) => part in this.#parts)) {
      const { path, staged, kept } = this.#places(part);
      if (isFolder(part) && this.#parts[part]) rename(path, kept);
      rename(staged, path);
    }
    this.#write({ ...(this.unfinished as Journal), phase: 'applied' });
  }

  /** Harmless to repeat. Call `commit` once the service is back. */
  rollBack(): void {
    const journal = this.unfinished;
    if (!journal) return;
    this.#write({ ...journal, phase: 'swapping' });
    for (const part of PARTS.filter((part) => part in journal.parts)) {
      const { path, kept } = this.#places(part);
      const isKept = entryAt(kept) !== undefined;
      if (isKept ? isFolder(part) : !journal.parts[part]) remove(path);
      if (isKept) rename(kept, path);
    }
  }

  commit(): void {
    remove(this.#journal);
    this.#parts = {};
    this.#sweep();
  }

  #sweep(): void {
    for (const { path, staged, kept } of PARTS.map((part) => this.#places(part)))
      for (const leftOver of [staged, kept, partialBeside(path)]) remove(leftOver);
  }

  #places(part: Part): { path: string; staged: string; kept: string } {
    const path = part === 'logs' ? dirname(this.#layout.logFile) : this.#layout[part];
    return { path, staged: `${path}.change-new`, kept: `${path}.change-old` };
  }

  #write(journal: Journal): void {
    writeExactly(this.#journal, contents(0o644, JSON.stringify(journal)));
  }
}

const isFolder = (part: Part) => part === 'program' || part === 'secrets' || part === 'logs';

/** With its start, because ids are used again. A process that has ended but is not yet reaped has none. */
async function signatureOf(pid: number): Promise<string> {
  if (!findTool('ps')) return `${pid} `;
  const { output } = await runTool('ps', ['-o', 'stat=', '-o', 'lstart=', '-p', String(pid)]);
  return `${pid} ${/^\s*[^Z\s]\S*\s+(.*)/.exec(output)?.[1] ?? ''}`;
}
