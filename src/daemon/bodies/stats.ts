import type { OneConnectionReason, Party, ResumeMethod } from '../../shared/contracts/log-lines.ts';

const MOST_ERROR_BYTES = 4096;

/** What the log, the metrics and health tell about one request. Nothing in here changes what happens to the request. */
export class ExchangeStats {
  firstByteAt?: number;
  replays = 0;
  resumes = 0;
  /** Set from the head on, for every download that can be resumed. */
  resumableBy?: ResumeMethod;
  connections = 1;
  mostConnections = 1;
  oneConnectionBecause?: OneConnectionReason;
  /** Set between two attempts, to what went wrong in the first. */
  waitingFor?: string;
  /** Set while a download is read again, to how much of what the client has is checked. */
  catchingUp?: { bytes: number; totalBytes: number };
  /** The Authorization value that we added to the latest attempt. */
  authorization?: string;

  readonly #waitedMs: Record<Party, number> = { upstream: 0, client: 0, outage: 0, limit: 0 };
  #party: Party = 'upstream';
  #partySince: number;
  #error?: { start: Buffer; authorization?: string };

  constructor(startedAt: number) {
    this.#partySince = startedAt;
  }

  /** The start of the last error that had a body, and our Authorization value, so that the log can hide that. */
  get upstreamError(): { text: string; authorization?: string } | undefined {
    return this.#error && { text: this.#error.start.toString(), authorization: this.#error.authorization };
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

  /** A validator is only a promise of ranges. So once a download has needed reading again, that is what stands. */
  noteResumableBy(method: ResumeMethod): void {
    if (this.resumableBy !== 'reading again') this.resumableBy = method;
  }

  noteConnections(count: number): void {
    this.connections = count;
    this.mostConnections = Math.max(this.mostConnections, count);
  }

  /** Takes a part of an error's body, which begins at `offset` in it. Offset 0 replaces an earlier error. */
  noteErrorBody(part: Buffer, offset = 0): void {
    if (part.length === 0 || offset >= MOST_ERROR_BYTES) return;
    const earlier = offset > 0 && this.#error ? [this.#error.start] : [];
    const start = Buffer.concat([...earlier, part.subarray(0, MOST_ERROR_BYTES - offset)]);
    this.#error = { start, authorization: this.authorization };
  }
}
