import type { IncomingMessage } from 'node:http';
import { Failure } from '../failure.ts';
import type { Connection } from '../net/connection.ts';
import type { Quota, Sink } from '../net/wire.ts';
import type { Checksum } from './checksum.ts';
import type { Exchange } from './exchange.ts';
import type { Pump } from './pump.ts';

/** What exists once the client has had a head. */
export interface Started {
  first: IncomingMessage;
  firstSource: string;
  pump: Pump;
  /** Of what the client has been given. Only a download that can be resumed has one. */
  checksum?: Checksum;
  quota?: Quota;
}

export const changedOn = (upstream: string): Failure =>
  new Failure('not-resumable', `the file has changed on ${upstream}`, 'pull again');

/** Takes one reply's body. What the client has had already is checked and dropped, and the rest goes into the pump. */
export class Relay implements Sink {
  /** Called when the client has been given more. */
  onNews?: () => void;
  readonly #exchange: Exchange;
  readonly #started: Started;
  readonly #connection: Connection;
  readonly #knownBytes: number;
  readonly #isSame?: (chunk: Buffer) => boolean;
  #checkedBytes = 0;
  #differs = false;

  constructor(exchange: Exchange, started: Started, connection: Connection, knownBytes: number) {
    this.#exchange = exchange;
    this.#started = started;
    this.#connection = connection;
    this.#knownBytes = knownBytes;
    if (knownBytes > 0) this.#isSame = started.checksum?.verifier();
  }

  get hasCaughtUp(): boolean {
    return this.#checkedBytes === this.#knownBytes && !this.#differs;
  }

  get isBackedUp(): boolean {
    return this.#started.pump.isBackedUp;
  }

  get readSize(): number {
    return this.#started.pump.readSize;
  }

  set onRoom(call: () => void) {
    this.#started.pump.onRoom = call;
  }

  room(): Buffer | undefined {
    return this.#started.pump.room();
  }

  put(chunk: Buffer): void {
    const { first, pump, checksum } = this.#started;
    const fresh = this.hasCaughtUp ? chunk : this.#check(chunk);
    if (fresh.length === 0 || this.#differs) return;
    if (pump.bytes === 0 && (first.statusCode ?? 0) >= 400) this.#exchange.noteUpstreamError(fresh);
    checksum?.add(fresh);
    pump.put(fresh);
    this.onNews?.();
  }

  /** Returns the part that is new. */
  #check(chunk: Buffer): Buffer {
    const old = chunk.subarray(0, this.#knownBytes - this.#checkedBytes);
    this.#differs ||= !this.#isSame?.(old);
    this.#checkedBytes += old.length;
    this.#exchange.catchingUp = this.hasCaughtUp
      ? undefined
      : { bytes: this.#checkedBytes, totalBytes: this.#knownBytes };
    this.#exchange.touch();
    if (this.#differs) this.#connection.break(changedOn(this.#connection.server.name));
    return chunk.subarray(old.length);
  }
}
