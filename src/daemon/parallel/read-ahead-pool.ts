import { LIMITS } from '../../shared/limits.ts';
import { free } from '../../shared/net/free.ts';

/** With fewer pieces ahead, a pull would be no faster than on one connection. */
const LEAST_SHARE = 4;

/**
 * All the memory that parallel pulls take. It is one allocation, so that the system gets all of it back when the last
 * pull leaves. No socket ever has it: bytes are copied in and out.
 */
export class ReadAheadPool {
  readonly #slots = Math.floor(LIMITS.readAheadBytes / LIMITS.pieceBytes);
  readonly #freeSlots: Buffer[] = [];
  #memory?: Buffer;
  #pulls = 0;

  get usedBytes(): number {
    return this.#memory ? this.#memory.length - this.#freeSlots.length * LIMITS.pieceBytes : 0;
  }

  /** The most pieces that each pull may hold now, which others may not have left free yet. */
  get share(): number {
    return Math.floor(this.#slots / this.#pulls);
  }

  /** Returns false if the shares would get too small. */
  join(): boolean {
    if ((this.#pulls + 1) * LEAST_SHARE > this.#slots) return false;
    this.#pulls++;
    if (this.#memory) return true;
    // The system provides a page only when it is first written, so slots that stay unused cost nothing.
    const size = LIMITS.pieceBytes;
    this.#memory = Buffer.allocUnsafeSlow(this.#slots * size);
    for (let at = 0; at < this.#memory.length; at += size) this.giveBack(this.#memory.subarray(at, at + size));
    return true;
  }

  /** Memory for one piece, unless other pulls still hold all of it. */
  take(): Buffer | undefined {
    return this.#freeSlots.pop();
  }

  giveBack(slot: Buffer): void {
    this.#freeSlots.push(slot);
  }

  /** Call once all of the pull's memory has been given back. */
  leave(): void {
    this.#pulls--;
    if (this.#pulls > 0 || !this.#memory) return;
    free(this.#memory);
    this.#memory = undefined;
    this.#freeSlots.length = 0;
  }
}
