// Sinks that keep a part of a response from the client until it is certain to be right.
import { type Sink, unpaced } from '../../shared/net/sink.ts';

/**
 * A sink with a `put` of its own, whose pace is that of another sink. It is a class because each request makes some, and
 * V8 is slow to make an object literal with getters.
 */
class PacedSink implements Sink {
  readonly #pacer: () => Sink;

  constructor(
    pacer: () => Sink,
    readonly put: Sink['put'],
  ) {
    this.#pacer = pacer;
  }

  get isBackedUp(): boolean {
    return this.#pacer().isBackedUp;
  }

  get readSize(): number {
    return this.#pacer().readSize;
  }

  whenReady(call: () => void): void {
    this.#pacer().whenReady(call);
  }
}

/** Makes the real sink when the first byte arrives. `put` is called by a socket, so it must not throw. */
export function lazySink(make: () => Sink, onError: (error: unknown) => void): Sink {
  const placeholder = unpaced();
  let sink = placeholder;
  function put(chunk: Buffer): void {
    try {
      if (sink === placeholder) sink = make();
    } catch (error) {
      onError(error);
    }
    sink.put(chunk);
  }
  return new PacedSink(() => sink, put);
}

/** Keeps the last byte of a body of stated length until `release`, so that the client cannot take it for complete. */
export function withholdingEnd(sink: Sink, length = Infinity): Sink & { release(): void } {
  let missingBytes = length;
  let lastByte: Buffer | undefined;
  function put(chunk: Buffer): void {
    missingBytes -= chunk.length;
    const isLast = missingBytes <= 0;
    if (isLast) lastByte = Buffer.from(chunk.subarray(-1));
    sink.put(isLast ? chunk.subarray(0, -1) : chunk);
  }
  function release(): void {
    if (lastByte) sink.put(lastByte);
  }
  const withholding = new PacedSink(() => sink, put);
  return Object.assign(withholding, { release });
}
