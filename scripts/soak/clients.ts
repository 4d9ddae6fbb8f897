// Keeps several clients busy with operations that are drawn at random, and starts the outages.
import { messageOf } from '../../src/shared/failure.ts';
import { BrokenAtServer, WrongBytes } from './excuses.ts';
import { Hang, within } from './hangs.ts';
import type { Operations } from './operations.ts';
import { pick, type Random, randomFor, type Weighted } from './random.ts';

const CLIENTS = 4;
const TEMPLATES_PER_OUTAGE = 30;
const OPERATION_MS = 90_000;
/** A run that has failed this often has nothing more to show. */
const MOST_FAILURES = 10;

const KINDS = [
  ['pull', 60],
  ['push', 15],
  ['task', 18],
  ['smallReplies', 30],
  ['brokenRoute', 3],
  ['earlyCancel', 5],
  ['lateCancel', 4],
  ['cancelledPush', 3],
] satisfies Weighted<keyof Operations>;

/**
 * What an idle proxy gets, one group after another. Only the last parallel pull to end frees the memory that they all
 * share, and under load that is seldom a cancelled one.
 */
const GROUPS_WHEN_IDLE: Kind[][] = [
  ...Array.from({ length: 30 }, (): Kind[] => ['earlyCancel']),
  ['slowPull', 'lateCancel', 'lateCancel'],
  ['lateCancel', 'lateCancel', 'lateCancel'],
];

type Kind = (typeof KINDS)[number][0] | 'slowPull';

export class Clients {
  /** How many pulls and pushes have been started. */
  templates = 0;
  #lastId = 0;
  #failures = 0;
  #isStopped = false;
  #lastOutage = Promise.resolve();

  constructor(
    readonly operations: Operations,
    readonly seed: string,
  ) {}

  /** Resolves when this many more templates have been moved, and all servers are up. Rejects after a hang. */
  async run(templates: number): Promise<void> {
    const goal = this.templates + templates;
    await Promise.all(Array.from({ length: CLIENTS }, () => this.#client(goal)));
    await this.#lastOutage;
  }

  async cancelWhileIdle(): Promise<void> {
    for (const group of GROUPS_WHEN_IDLE) {
      if (this.#isStopped) return;
      const operations = group.map((kind) => ({ kind, ...this.#nextOperation() }));
      await Promise.all(operations.map(({ kind, id, random }) => this.#perform(kind, id, random)));
    }
  }

  /** Starts no more operations, and ignores how the running ones end. */
  stop(): void {
    this.#isStopped = true;
  }

  async #client(goal: number): Promise<void> {
    while (this.templates < goal && !this.#isStopped) {
      const { id, random } = this.#nextOperation();
      const kind = pick(random, KINDS);
      if (kind === 'pull' || kind === 'push') this.#countTemplate(goal, random);
      await this.#perform(kind, id, random);
    }
  }

  /** Each operation has its own generator, so that its plan depends little on timing. */
  #nextOperation(): { id: string; random: Random } {
    const id = String(++this.#lastId);
    return { id, random: randomFor(`${this.seed} ${id}`) };
  }

  async #perform(kind: Kind, id: string, random: Random): Promise<void> {
    this.operations.tally.add(kind);
    try {
      await within(OPERATION_MS, 'the whole operation', this.operations[kind](id, random));
    } catch (error) {
      if (!this.#isStopped) this.#countError(kind, id, error);
    }
  }

  #countTemplate(goal: number, random: Random): void {
    this.templates++;
    // In the middle of each stretch, so that traffic goes on after the last outage.
    const isOutageDue = (goal - this.templates) % TEMPLATES_PER_OUTAGE === TEMPLATES_PER_OUTAGE / 2;
    if (!isOutageDue) return;
    const { weather, tally } = this.operations;
    this.#lastOutage = this.#lastOutage.then(async () => {
      for (const name of await weather.strike(random)) tally.add(name);
    });
  }

  #countError(kind: Kind, id: string, error: unknown): void {
    const { tally } = this.operations;
    if (error instanceof BrokenAtServer) {
      tally.add(`${kind}: broken at the server`);
      return;
    }
    console.log(`${kind} ${id}: ${messageOf(error)}`);
    if (error instanceof Hang) throw new Error('a request hangs');
    if (error instanceof WrongBytes) tally.add('wrong bytes');
    else tally.add(kind === 'pull' ? 'failed pulls' : 'other failures');
    this.#failures++;
    if (this.#failures >= MOST_FAILURES) throw new Error(`${this.#failures} operations have failed`);
  }
}
