import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { SMALL_READ_BYTES } from '../../shared/net/socket-reader.ts';
import { Wire } from '../../shared/net/wire.ts';
import { readIntoOwnBuffers } from '../../shared/node-internals/own-buffers.ts';
import type { Done } from '../../shared/node-internals/parser-stream.ts';
import { formatBytes, formatDuration } from '../../shared/units.ts';
import type { TimeShare } from './time-share.ts';

const BLANK_LINE = '\n\r\n';

export interface RequestWireOptions {
  /** The share that reading and writing are charged to. It changes when the caller has been looked up. */
  time(): TimeShare;
  onBadHead(failure: Failure): void;
}

/**
 * A client's wire. Node would parse every request that has arrived, and a client could make that any amount of work.
 * So bytes are passed on piece by piece: never past the end of a request, and only while the caller has time left.
 */
export class RequestWire extends Wire {
  readonly #options: RequestWireOptions;
  /** What has come from the socket, and may not be passed on yet. */
  readonly #unread: Buffer[] = [];
  #state: 'reading head' | 'serving' | 'answered' | 'stopped' = 'reading head';
  #response?: ServerResponse;
  #headBytes = 0;
  #headTimer?: NodeJS.Timeout;
  /** What is still to come of a body of stated length. */
  #bodyBytesLeft = 0;
  /** The last two bytes that were passed on. A blank line may have begun in them. */
  #tail = '';

  constructor(socket: Socket, options: RequestWireOptions) {
    super((onread) => readIntoOwnBuffers(socket, onread));
    this.#options = options;
    this.#startHeadTimer();
    this.socket.once('close', () => this.stop());
  }

  /** Call when a head has been parsed. */
  begin(response: ServerResponse): void {
    const request = response.req;
    this.hold(request);
    this.#response = response;
    this.#state = 'serving';
    this.#headBytes = 0;
    this.#bodyBytesLeft = Number(request.headers['content-length'] ?? 0);
    this.#stopHeadTimer();
  }

  /** Call when an answer has left. The next request is not read before that. */
  answered(): void {
    if (this.#state === 'serving') this.#state = 'answered';
    this.#response = undefined;
    this.resumeIfWanted();
  }

  /** Nothing more is passed on. */
  stop(): void {
    this.#state = 'stopped';
    this.#stopHeadTimer();
  }

  /** Answers are charged too, and the next part of one waits until the caller has time left. */
  override pace(write: (done: Done) => void, done: Done): void {
    const time = this.#options.time();
    const startedAt = performance.now();
    write((error) => {
      const hasMore = !this.#response?.writableEnded;
      if (hasMore && time.isSpent) time.wait(() => done(error));
      else done(error);
    });
    time.charge(performance.now() - startedAt);
  }

  override resumeIfWanted(): void {
    if (this.#unread.length > 0 && this.#canPassOn()) this.#options.time().wait(this.#passUnreadOn);
    super.resumeIfWanted();
  }

  protected override take(chunk: Buffer): void {
    const rest = this.#unread.length > 0 ? chunk : this.#passOn(chunk);
    if (rest.length === 0) return;
    this.#unread.push(Buffer.from(rest));
    this.resumeIfWanted();
  }

  protected override wantsMore(): boolean {
    // While a request waits for its answer, one more read shows whether its client has gone.
    if (this.#unread.length > 0) return this.#unread.length === 1 && this.#isWaitingForAnswer;
    const time = this.#options.time();
    if (this.#bodyBytesLeft <= 0 || !time.isSpent) return super.wantsMore();
    time.wait(this.resume);
    return false;
  }

  /** A large read stops at the end of the body, because what follows that would have to wait here. */
  protected override readSize(): number {
    const bytes = super.readSize();
    return this.#bodyBytesLeft > 0 ? Math.min(bytes, Math.max(this.#bodyBytesLeft, SMALL_READ_BYTES)) : bytes;
  }

  readonly #passUnreadOn = (): void => {
    const [first] = this.#unread;
    const rest = first && this.#passOn(first);
    if (rest?.length) this.#unread[0] = rest;
    else this.#unread.shift();
    this.resumeIfWanted();
  };

  /** Returns what has to wait. A body of stated length is only copied, so what has been read of it never waits for time. */
  #passOn(bytes: Buffer): Buffer {
    const time = this.#options.time();
    let rest = bytes;
    while (rest.length > 0 && this.#canPassOn() && (this.#bodyBytesLeft > 0 || !time.isSpent)) {
      const startedAt = performance.now();
      const passedBytes = this.isMidBody || this.isClosing ? this.#passBodyOn(rest) : this.#passHeadOn(rest);
      rest = rest.subarray(passedBytes);
      time.charge(performance.now() - startedAt);
    }
    return rest;
  }

  get #isWaitingForAnswer(): boolean {
    return this.#state === 'serving' && !this.isMidBody && !this.isClosing;
  }

  #canPassOn(): boolean {
    const hasEnded = this.#state === 'stopped' || this.socket.readableEnded;
    return !hasEnded && !this.#isWaitingForAnswer && super.wantsMore();
  }

  #passBodyOn(bytes: Buffer): number {
    const length = this.#bodyBytesLeft > 0 ? Math.min(bytes.length, this.#bodyBytesLeft) : this.#cutAtBlankLine(bytes);
    this.#bodyBytesLeft -= length;
    super.take(bytes.subarray(0, length));
    return length;
  }

  /** Node counts only the names and values of a head against its limit. This counts every byte. */
  #passHeadOn(bytes: Buffer): number {
    const length = this.#cutAtBlankLine(bytes);
    this.#state = 'reading head';
    this.#headBytes += length;
    if (this.#headBytes > LIMITS.headerBytes) this.#options.onBadHead(headTooLarge());
    else super.take(bytes.subarray(0, length));
    // Some clients send a stray line break after a request.
    if (this.#state === 'reading head' && this.#headBytes > '\r\n'.length) this.#startHeadTimer();
    return length;
  }

  /** Gives the length of the next piece. A head ends with a blank line, and so does a chunked body. */
  #cutAtBlankLine(bytes: Buffer): number {
    const acrossSeam = (this.#tail + bytes.toString('latin1', 0, 2)).indexOf(BLANK_LINE);
    const start = acrossSeam >= 0 ? acrossSeam - this.#tail.length : bytes.indexOf(BLANK_LINE);
    const length = acrossSeam >= 0 || start >= 0 ? start + BLANK_LINE.length : bytes.length;
    this.#tail = (this.#tail + bytes.toString('latin1', Math.max(length - 2, 0), length)).slice(-2);
    return length;
  }

  #startHeadTimer(): void {
    this.#headTimer ??= setTimeout(() => {
      const problem = `the headers did not arrive within ${formatDuration(LIMITS.headerMs)}`;
      this.#options.onBadHead(new Failure('headers-too-slow', problem));
    }, LIMITS.headerMs);
  }

  #stopHeadTimer(): void {
    clearTimeout(this.#headTimer);
    this.#headTimer = undefined;
  }
}

export function headTooLarge(): Failure {
  const problem = `the headers are larger than ${formatBytes(LIMITS.headerBytes)} or ${LIMITS.headerLines} lines`;
  return new Failure('headers-too-large', problem);
}
