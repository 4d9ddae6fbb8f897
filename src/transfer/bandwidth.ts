import { KiB, LIMITS } from '../limits.ts';
import type { Quota } from '../net/wire.ts';
import type { Exchange, Party } from './exchange.ts';

/**
 * The limit for one direction. A transfer reads first and pays afterwards. At each refill, those that are in debt get
 * equal parts, so what a slow one leaves goes to the others, and several connections count as one transfer.
 */
export class Bandwidth {
  /** Unset, there is no limit. It may change at any time. */
  bytesPerSecond?: number;
  readonly #debtors = new Set<Share>();
  /** What bodies that are never held up have taken. */
  #owedBytes = 0;
  #refilledAt = 0;
  #timer?: NodeJS.Timeout;

  charge(bytes: number): void {
    this.#owedBytes = Math.min(this.#owedBytes + bytes, ((this.bytesPerSecond ?? 0) * LIMITS.burstMs) / 1000);
  }

  wait(share: Share): void {
    this.#debtors.add(share);
    this.#timer ??= setTimeout(() => this.#refill(), LIMITS.refillMs);
  }

  #refill(): void {
    const [now, debtors] = [performance.now(), [...this.#debtors]];
    const earned = ((this.bytesPerSecond ?? 0) * Math.min(now - this.#refilledAt, LIMITS.burstMs)) / 1000;
    const repaid = Math.min(earned, this.#owedBytes);
    this.#owedBytes -= repaid;
    this.#refilledAt = now;
    this.#timer = undefined;
    this.#debtors.clear();
    for (const share of debtors) share.refill((earned - repaid) / debtors.length);
  }
}

/** One body's part of a limit. `source` is whom its exchange waits for when it is not held up. */
export class Share implements Quota {
  readonly #limit: Bandwidth;
  readonly #exchange: Exchange;
  readonly #source: Party;
  readonly #waiting = new Set<() => void>();
  #freeBytes: number;
  #credit = 0;

  constructor(limit: Bandwidth, exchange: Exchange, source: Party, length: number | undefined) {
    this.#limit = limit;
    this.#exchange = exchange;
    this.#source = source;
    this.#freeBytes = (length ?? 0) <= LIMITS.unlimitedBodyBytes ? LIMITS.unlimitedBodyBytes : 0;
  }

  get isSpent(): boolean {
    return this.#credit < 0 && this.#limit.bytesPerSecond !== undefined;
  }

  /** Small enough for the flow to be even. */
  get readSize(): number {
    const { bytesPerSecond = Number.POSITIVE_INFINITY } = this.#limit;
    return Math.max(4 * KiB, Math.floor((bytesPerSecond * LIMITS.refillMs) / 1000));
  }

  spend(bytes: number): void {
    if (this.#limit.bytesPerSecond === undefined) return;
    this.#freeBytes -= bytes;
    if (this.#freeBytes >= 0) this.#limit.charge(bytes);
    else this.#credit -= bytes;
  }

  whenRefilled(call: () => void): void {
    this.#waiting.add(call);
    this.#limit.wait(this);
    if (this.#exchange.party === this.#source) this.#exchange.waitFor('limit');
  }

  refill(bytes: number): void {
    const exchange = this.#exchange;
    this.#credit += bytes;
    exchange.touch();
    if (this.isSpent && !exchange.isOver) this.#limit.wait(this);
    else this.#release();
  }

  /** The rest of a body whose exchange is over is read and dropped, whatever the debt. */
  #release(): void {
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    if (this.#exchange.isOver) this.#freeBytes = Number.POSITIVE_INFINITY;
    this.#credit = Math.max(this.#credit, 0);
    if (this.#exchange.party === 'limit') this.#exchange.waitFor(this.#source);
    for (const call of waiting) call();
  }
}
