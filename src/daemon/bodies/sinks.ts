import { type Sink, unpaced } from '../../shared/net/sink.ts';

/** A sink in front of another, which sets the pace. */
export abstract class Filter implements Sink {
  constructor(protected next: Sink) {}

  get isBackedUp(): boolean {
    return this.next.isBackedUp;
  }

  get readSize(): number {
    return this.next.readSize;
  }

  whenReady(call: () => void): void {
    this.next.whenReady(call);
  }

  abstract put(chunk: Buffer): void;
}

const NOT_OPEN = unpaced();

/** Opens the real sink when the first byte arrives. `put` is called by a socket, so it must not throw. */
export class LazySink extends Filter {
  constructor(
    readonly open: () => Sink,
    readonly onError: (error: unknown) => void,
  ) {
    super(NOT_OPEN);
  }

  put(chunk: Buffer): void {
    try {
      if (this.next === NOT_OPEN) this.next = this.open();
    } catch (error) {
      this.onError(error);
    }
    this.next.put(chunk);
  }
}

/** Keeps the last byte of a body of stated length until `release`, so that the client cannot take it for complete. */
export class WithholdingSink extends Filter {
  #missingBytes: number;
  #lastByte?: Buffer;

  constructor(next: Sink, length = Infinity) {
    super(next);
    this.#missingBytes = length;
  }

  put(chunk: Buffer): void {
    this.#missingBytes -= chunk.length;
    const isLast = this.#missingBytes <= 0;
    if (isLast) this.#lastByte = Buffer.from(chunk.subarray(-1));
    this.next.put(isLast ? chunk.subarray(0, -1) : chunk);
  }

  release(): void {
    if (this.#lastByte) this.next.put(this.#lastByte);
  }
}
