import { LIMITS } from '../../shared/limits.ts';
import { free } from '../../shared/net/free.ts';

/** With fewer pieces ahead, a pull would be no faster than on one connection. */
const LEAST_SHARE = 4;

/** One parallel pull's right to a share of the memory. */
export interface Lease {
  /** The most pieces that the pull may hold now, which others may not have left free yet. It shrinks when they begin. */
  readonly share: number;
  /** True once the pull has been asked to give up its extra connections. */
  readonly isRecalled: boolean;
  /** Memory for one piece, unless other pulls still hold all of it. */
  take(): Buffer | undefined;
  giveBack(memory: Buffer): void;
  /** Call once all memory has been given back. */
  end(): void;
}

/**
 * All the memory that parallel pulls take. It is one allocation, so that the system gets all of it back when the last
 * lease ends. No socket ever has it: bytes are copied in and out.
 */
export class ReadAheadPool {
  readonly #holders = new Set<{ upstream: string; isRecalled: boolean }>();
  readonly #slots = Math.floor(LIMITS.readAheadBytes / LIMITS.pieceBytes);
  #arena?: Buffer;
  #freeSlots: Buffer[] = [];

  get usedBytes(): number {
    return this.#arena ? (this.#slots - this.#freeSlots.length) * LIMITS.pieceBytes : 0;
  }

  /** Undefined if the shares would get too small. */
  lease(upstream: string): Lease | undefined {
    if ((this.#holders.size + 1) * LEAST_SHARE > this.#slots) return undefined;
    if (this.#holders.size === 0) this.#allocate();
    const holder = { upstream, isRecalled: false };
    this.#holders.add(holder);
    const shareNow = () => Math.floor(this.#slots / this.#holders.size);
    return {
      get share() {
        return shareNow();
      },
      get isRecalled() {
        return holder.isRecalled;
      },
      take: () => this.#freeSlots.pop(),
      giveBack: (memory) => this.#freeSlots.push(memory),
      end: () => {
        this.#holders.delete(holder);
        if (this.#holders.size === 0) this.#free();
      },
    };
  }

  /** Asks the pulls from this upstream, and no others, to go back to one connection. */
  recallLeasesOf(upstream: string): void {
    for (const holder of this.#holders) {
      if (holder.upstream === upstream) holder.isRecalled = true;
    }
  }

  /** The system provides a page only when it is first written, so slots that stay unused cost nothing. */
  #allocate(): void {
    const size = LIMITS.pieceBytes;
    const arena = Buffer.allocUnsafeSlow(this.#slots * size);
    this.#arena = arena;
    this.#freeSlots = Array.from({ length: this.#slots }, (_, slot) => arena.subarray(slot * size, (slot + 1) * size));
  }

  #free(): void {
    if (this.#arena) free(this.#arena);
    this.#arena = undefined;
    this.#freeSlots = [];
  }
}
