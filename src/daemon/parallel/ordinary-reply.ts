import type { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { NO_ATTEMPTS } from '../forward/history.ts';
import type { UpstreamRequest } from '../forward/request.ts';
import { answer } from '../forward/retry-loop.ts';
import type { Alarm } from './alarm.ts';
import { Stopwatch } from './stopwatch.ts';

/** A new connection is very slow if it has less than this part of the former one's rate. */
const VERY_SLOW_SHARE = 0.1;
const MOST_REPLACEMENTS = 5;

/** The one-connection side of a parallel pull: the usual retry loop, which can be measured, stopped and started again. */
export class OrdinaryReply {
  readonly #request: UpstreamRequest;
  readonly #alarm: Alarm;
  #isStopped = false;

  /** The request's loop is running already. */
  constructor(request: UpstreamRequest, alarm: Alarm) {
    this.#request = request;
    this.#alarm = alarm;
    void request.exchange.closed.then(alarm.ring);
  }

  /** True once the client has had all from it, has had a failure, or has gone. */
  get hasEnded(): boolean {
    const { exchange, download } = this.#request;
    return exchange.signal.aborted || (!this.#isStopped && download.bytes === download.length);
  }

  /** Closes its connection, so that it gives the client no further byte. Returns false if it has none to close. */
  stop(): boolean {
    this.#isStopped = !this.hasEnded && this.#request.download.hangUp();
    return this.#isStopped;
  }

  /** Asks for the rest of the download. With a `cause`, that counts as a resume. */
  startIfStopped(cause?: Failure): void {
    if (!this.#isStopped) return;
    this.#isStopped = false;
    const { download, headers } = this.#request;
    // We closed a reply that was working, so the client's If-Range must not stop another backend from continuing it.
    const request = { ...this.#request, headers: download.headersForAll(headers) };
    void answer(request, { ...NO_ATTEMPTS, cause });
  }

  /** Resolves after `ms`, or sooner if the reply ends, or if `isEnough()` is true when the alarm rings. */
  async runFor(ms: number, isEnough = () => false): Promise<void> {
    const { clock } = this.#request.context;
    const endAt = clock.now() + ms;
    while (clock.now() < endAt && !this.hasEnded && !isEnough()) await this.#alarm.sleep(endAt - clock.now());
  }

  /** In bytes a millisecond. The better of two samples counts, because TCP starts slowly. */
  async measureRate(count: 'bytes' | 'progress' = 'bytes'): Promise<number> {
    const first = await this.#sampleRate(count);
    const second = await this.#sampleRate(count);
    return Math.max(first, second);
  }

  /** Call after a restart. It connects again for as long as the new connection is far slower than the former one. */
  async replaceIfVerySlow(formerRate: number): Promise<void> {
    const { download } = this.#request;
    const { source } = download;
    for (let count = 0; count < MOST_REPLACEMENTS; count++) {
      await this.#untilBytesFlow();
      const rate = await this.measureRate('progress');
      const isVerySlow = rate < VERY_SLOW_SHARE * formerRate && !download.isHeldBack;
      const hasMoved = download.source !== source;
      if (!isVerySlow || hasMoved) return;
      this.stop();
      this.startIfStopped();
    }
  }

  /** The wait for a reply's first bytes says nothing about its connection. */
  async #untilBytesFlow(): Promise<void> {
    let rate = 0;
    while (rate <= 0 && !this.hasEnded) rate = await this.#sampleRate('progress');
  }

  async #sampleRate(count: 'bytes' | 'progress'): Promise<number> {
    const { context, download } = this.#request;
    const sample = new Stopwatch(context.clock, () => download[count]);
    await this.runFor(LIMITS.measureMs);
    return sample.rate;
  }
}
