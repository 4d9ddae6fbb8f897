import type { OneConnectionReason, Party, ResumeMethod } from '../../shared/contracts/log-lines.ts';

/** The start of an upstream's error, and the Authorization value that we had added, so that the log can hide it. */
export interface UpstreamError {
  text: string;
  authorization?: string;
}

export interface Facts {
  firstByteAt?: number;
  replays: number;
  resumes: number;
  /** Set from the head on, for every download that can be resumed. */
  resumableBy?: ResumeMethod;
  connections: number;
  mostConnections: number;
  oneConnectionBecause?: OneConnectionReason;
  /** Set between two attempts, to what went wrong in the first. */
  waitingFor?: string;
  /** Set while a download is read again, to how much of what the client has is checked. */
  catchingUp?: { bytes: number; totalBytes: number };
}

const MOST_ERROR_BYTES = 4096;

/** What the log, the metrics and health tell about one request. Nothing in here changes what happens to the request. */
export class ExchangeStats {
  readonly #facts: Facts = { replays: 0, resumes: 0, connections: 1, mostConnections: 1 };
  readonly #waitedMs: Record<Party, number> = { upstream: 0, client: 0, outage: 0, limit: 0 };
  #party: Party = 'upstream';
  #partySince: number;
  #authorization?: string;
  #error?: { start: Buffer; authorization?: string };

  constructor(startedAt: number) {
    this.#partySince = startedAt;
  }

  get facts(): Readonly<Facts> {
    return this.#facts;
  }

  /** The last error that had a body. */
  get upstreamError(): UpstreamError | undefined {
    if (!this.#error) return undefined;
    return { text: this.#error.start.toString(), authorization: this.#error.authorization };
  }

  waitedMs(party: Party, now = performance.now()): number {
    const runningMs = party === this.#party ? now - this.#partySince : 0;
    return this.#waitedMs[party] + runningMs;
  }

  waitFor(party: Party): void {
    if (party === this.#party) return;
    const now = performance.now();
    this.#waitedMs[this.#party] += now - this.#partySince;
    this.#party = party;
    this.#partySince = now;
  }

  /** Does nothing unless the request is waiting for `from`. */
  shiftWait(from: Party, to: Party): void {
    if (this.#party === from) this.waitFor(to);
  }

  notePause(reason: string, party: Party): void {
    this.#facts.waitingFor = reason;
    this.waitFor(party);
  }

  noteUsableReply(): void {
    this.#facts.waitingFor = undefined;
    this.shiftWait('outage', 'upstream');
  }

  noteFirstByte(): void {
    this.#facts.firstByteAt = performance.now();
  }

  noteReplay(): void {
    this.#facts.replays++;
  }

  noteResume(): void {
    this.#facts.resumes++;
  }

  /** A validator is only a promise of ranges. So once a download has needed reading again, that is what stands. */
  noteResumableBy(method: ResumeMethod): void {
    if (this.#facts.resumableBy !== 'reading again') this.#facts.resumableBy = method;
  }

  noteCatchingUp(progress: Facts['catchingUp']): void {
    this.#facts.catchingUp = progress;
  }

  noteConnections(count: number): void {
    this.#facts.connections = count;
    this.#facts.mostConnections = Math.max(this.#facts.mostConnections, count);
  }

  noteOneConnection(reason: OneConnectionReason | undefined): void {
    this.#facts.oneConnectionBecause = reason;
  }

  noteAuthorization(authorization: string | undefined): void {
    this.#authorization = authorization;
  }

  /** Takes a part of an error's body, which begins at `offset` in it. Offset 0 replaces an earlier error. */
  noteErrorBody(part: Buffer, offset = 0): void {
    if (part.length === 0 || offset >= MOST_ERROR_BYTES) return;
    const earlier = offset > 0 && this.#error ? [this.#error.start] : [];
    const start = Buffer.concat([...earlier, part.subarray(0, MOST_ERROR_BYTES - offset)]);
    this.#error = { start, authorization: this.#authorization };
  }
}
