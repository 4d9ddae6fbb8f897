import type { Party } from '../../shared/contracts/log-lines.ts';
import { KiB } from '../../shared/limits.ts';
import type { Sink } from '../../shared/net/sink.ts';
import type { Exchange } from './exchange.ts';

const REFILL_MS = 10;
/** Unused allowance is kept for this long, which makes up for a late timer. */
const BURST_MS = 200;
/** A body of at most this stated length is never held up. */
const UNLIMITED_BODY_BYTES = 256 * KiB;

/**
 * The limit for one direction. A transfer reads first and pays afterwards. At each refill, those that are in debt get
 * equal parts, so what a slow one leaves goes to the others, and several connections count as one transfer.
 */
export class Bandwidth {
  readonly #debtors = new Set<Share>();
  #bytesPerSecond = Infinity;
  /** What small bodies, which are never held up, have taken. It is deducted from the next refills. */
  #owedBytes = 0;
  #refilledAt = 0;
  #timer?: NodeJS.Timeout;

  get isLimited(): boolean {
    return this.#bytesPerSecond !== Infinity;
  }

  /** A new rate also holds for the transfers that are running. */
  setRate(bytesPerSecond = Infinity): void {
    this.#bytesPerSecond = bytesPerSecond;
  }

  bytesIn(ms: number): number {
    return (this.#bytesPerSecond * ms) / 1000;
  }

  chargeSmallBody(bytes: number): void {
    this.#owedBytes = Math.min(this.#owedBytes + bytes, this.bytesIn(BURST_MS));
  }

  awaitRefill(share: Share): void {
    this.#debtors.add(share);
    this.#timer ??= setTimeout(() => this.#refill(), REFILL_MS);
  }

  #refill(): void {
    const now = performance.now();
    const earned = this.isLimited ? this.bytesIn(Math.min(now - this.#refilledAt, BURST_MS)) : 0;
    const repaid = Math.min(earned, this.#owedBytes);
    this.#owedBytes -= repaid;
    this.#refilledAt = now;
    this.#timer = undefined;

    const debtors = [...this.#debtors];
    this.#debtors.clear();
    for (const share of debtors) share.refill((earned - repaid) / debtors.length);
  }
}

/** One body's part of a limit. */
export class Share {
  readonly #limit: Bandwidth;
  readonly #exchange: Exchange;
  readonly #sender: Party;
  readonly #waiting = new Set<() => void>();
  /** How much more it may take without being held up. A body of unknown length counts as small until that is gone. */
  #exemptBytes: number;
  #credit = 0;

  constructor(limit: Bandwidth, exchange: Exchange, sender: Party, length: number | undefined) {
    this.#limit = limit;
    this.#exchange = exchange;
    this.#sender = sender;
    this.#exemptBytes = (length ?? 0) <= UNLIMITED_BODY_BYTES ? UNLIMITED_BODY_BYTES : 0;
  }

  /** The rest of a body whose exchange is over is read and dropped, whatever the debt. */
  get isInDebt(): boolean {
    return this.#credit < 0 && this.#limit.isLimited && !this.#exchange.signal.aborted;
  }

  /** Returns a sink that pays for what it passes on, and is backed up while in debt. Several may draw on one share. */
  meter(sink: Sink): Sink {
    const share = this;
    return {
      get isBackedUp() {
        return share.isInDebt || sink.isBackedUp;
      },
      get readSize() {
        return Math.min(share.#readSize, sink.readSize);
      },
      put(chunk) {
        share.#spend(chunk.length);
        sink.put(chunk);
      },
      whenReady(call) {
        if (share.isInDebt) share.#whenRefilled(call);
        else sink.whenReady(call);
      },
    };
  }

  refill(bytes: number): void {
    this.#credit += bytes;
    this.#exchange.postponeIdleTimeout();
    if (this.isInDebt) {
      this.#limit.awaitRefill(this);
      return;
    }
    // A debt is forgiven when the limit is lifted.
    this.#credit = Math.max(this.#credit, 0);
    this.#exchange.stats.shiftWait('limit', this.#sender);
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const call of waiting) call();
  }

  /** Reads of one refill's size keep the flow even. */
  get #readSize(): number {
    return Math.max(4 * KiB, Math.floor(this.#limit.bytesIn(REFILL_MS)));
  }

  #spend(bytes: number): void {
    if (!this.#limit.isLimited || this.#exchange.signal.aborted) return;
    this.#exemptBytes -= bytes;
    if (this.#exemptBytes >= 0) this.#limit.chargeSmallBody(bytes);
    else this.#credit -= bytes;
    // No reader waits after the last bytes of a piece, but their debt has to be paid off too.
    if (this.#credit < 0) this.#limit.awaitRefill(this);
  }

  #whenRefilled(call: () => void): void {
    this.#waiting.add(call);
    this.#exchange.stats.shiftWait(this.#sender, 'limit');
  }
}
