import type { Sink } from '../../shared/net/sink.ts';
import type { Verifier } from './checksum.ts';
import type { ClientBody } from './client-body.ts';
import type { Exchange } from './exchange.ts';

interface Handlers {
  /** Called once, when the reply has been found to begin with all that the client has. */
  onCaughtUp(): void;
  onDifference(): void;
}

/** Takes a reply that starts the download again. It checks and drops what the client has, and passes the rest on. */
export class CatchUp implements Sink {
  readonly #exchange: Exchange;
  readonly #body: ClientBody;
  readonly #handlers: Handlers;
  readonly #knownBytes: number;
  readonly #verifier?: Verifier;
  #checkedBytes = 0;
  #state: 'checking' | 'caught up' | 'different' = 'checking';

  constructor(exchange: Exchange, body: ClientBody, handlers: Handlers) {
    this.#exchange = exchange;
    this.#body = body;
    this.#handlers = handlers;
    this.#knownBytes = body.bytes;
    this.#verifier = body.verifier();
  }

  get hasCaughtUp(): boolean {
    return this.#state === 'caught up';
  }

  get checkedBytes(): number {
    return this.#checkedBytes;
  }

  get isBackedUp(): boolean {
    return this.#body.isBackedUp;
  }

  /** Dropped bytes take no memory, so they may come in reads of any size. */
  get readSize(): number {
    return Math.max(this.#body.readSize, this.#knownBytes - this.#checkedBytes);
  }

  whenReady(call: () => void): void {
    this.#body.whenReady(call);
  }

  put(chunk: Buffer): void {
    const known = chunk.subarray(0, this.#knownBytes - this.#checkedBytes);
    if (this.#state === 'checking') this.#check(known);
    if (this.hasCaughtUp) this.#body.put(chunk.subarray(known.length));
  }

  #check(known: Buffer): void {
    this.#checkedBytes += known.length;
    this.#exchange.postponeIdleTimeout();
    this.#exchange.stats.catchingUp = { bytes: this.#checkedBytes, totalBytes: this.#knownBytes };
    if (!this.#verifier?.accepts(known)) {
      this.#state = 'different';
      this.#handlers.onDifference();
    } else if (this.#checkedBytes === this.#knownBytes) {
      this.#state = 'caught up';
      this.#exchange.stats.catchingUp = undefined;
      this.#handlers.onCaughtUp();
    }
  }
}
