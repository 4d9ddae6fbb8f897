import { KiB } from '../limits.ts';

/** Where a body goes. It sets the pace at which the body's socket is read. */
export interface Sink {
  /** True while reading should pause. It still takes whatever was read before the pause. */
  readonly isBackedUp: boolean;
  /** The most that should be read for it at once. */
  readonly readSize: number;
  /** The sink has to copy what it keeps, because the chunk's memory is reused after the call. */
  put(chunk: Buffer): void;
  /** Asks a sink that is backed up to call back once, when that may have changed. */
  whenReady(call: () => void): void;
}

/** A sink that is never backed up, for a body that is small or is dropped. */
export function unpaced(put: Sink['put'] = () => {}): Sink {
  return { isBackedUp: false, readSize: 16 * KiB, put, whenReady() {} };
}
