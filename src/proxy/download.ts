import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../failure.ts';
import { DIRECT_READ_MIN_BYTES, readDirect } from '../net/direct-read.ts';
import { explain } from '../net/explain.ts';
import { formatDuration } from '../units.ts';
import type { Exchange } from './exchange.ts';
import type { Answer } from './failover.ts';
import { Outlet } from './outlet.ts';
import { type Extent, mismatch, resumeHeaders } from './resume-point.ts';
import type { Sender } from './sender.ts';

export interface DownloadOptions {
  /** Set if the download may be resumed. */
  extent?: Extent;
  stallMs: number;
  resumeMs: number;
  onResume(cause: Failure): void;
}

/** Passes a reply's body to the client, across breaks where that is safe. Rejects if it cannot be finished. */
export class Download {
  readonly outlet: Outlet;
  readonly #exchange: Exchange;
  readonly #sender: Sender;
  readonly #options: DownloadOptions;
  #stallTimer?: NodeJS.Timeout;

  constructor(exchange: Exchange, sender: Sender, options: DownloadOptions) {
    this.#exchange = exchange;
    this.#sender = sender;
    this.#options = options;
    this.outlet = new Outlet(exchange.response, (bytes) => {
      exchange.bytesOut = bytes;
      exchange.touch();
      this.#stallTimer?.refresh();
    });
  }

  async run(answer: Answer): Promise<void> {
    const { extent, resumeMs, onResume } = this.#options;
    const { outlet } = this;
    let { reply } = answer;
    let progress = { bytes: -1, at: 0 };
    for (;;) {
      const broke = await this.#relay(reply).catch((error) =>
        explain(error, answer.server.login.endpoint.name, 'exchange'),
      );
      if (!broke || (extent && extent.first + outlet.bytes > extent.last)) return;
      if (!extent || this.#exchange.isOver) throw broke;

      const advanced = outlet.bytes > progress.bytes;
      if (advanced) progress = { bytes: outlet.bytes, at: performance.now() };
      reply = await this.#requestRest(answer, extent, {
        broke,
        pauseFirst: !advanced,
        deadline: progress.at + resumeMs,
      });
      this.#exchange.resumes++;
      onResume(broke);
    }
  }

  #relay(reply: IncomingMessage): Promise<void> {
    const { outlet } = this;
    const { extent, stallMs } = this.#options;
    // A stall is worth acting on only where resuming can cure it. Elsewhere the idle timeout decides.
    if (extent) {
      this.#stallTimer = setTimeout(() => {
        if (outlet.isBackedUp) this.#stallTimer?.refresh();
        else reply.destroy(this.#stall());
      }, stallMs);
    }
    return new Promise<void>((resolve, reject) => {
      if (reply.destroyed) return reject(reply.errored);
      reply.on('data', (chunk: Buffer) => {
        if (reply.destroyed || outlet.give(chunk)) return;
        reply.pause();
        outlet.onceDrained(() => reply.resume());
      });
      reply.on('end', resolve).on('error', reject);
      const length = Number(reply.headers['content-length']);
      if (length >= DIRECT_READ_MIN_BYTES && !reply.complete) void readDirect(reply, length, outlet).then(resolve);
    }).finally(() => {
      clearTimeout(this.#stallTimer);
      this.#stallTimer = undefined;
    });
  }

  #stall(): Failure {
    return new Failure(
      'silent',
      `${this.#exchange.upstream} sent nothing for ${formatDuration(this.#options.stallMs)}`,
    );
  }

  /** Always from the same server: a validator means nothing to another. */
  async #requestRest(
    { server }: Answer,
    extent: Extent,
    { broke, pauseFirst, deadline }: { broke: Failure; pauseFirst: boolean; deadline: number },
  ): Promise<IncomingMessage> {
    const delivered = this.outlet.bytes;
    const headers = resumeHeaders(this.#sender.headers, extent, delivered);
    const giveUp = (why: string) => new Failure('not-resumable', `${broke.problem}, and ${why}`, 'pull again');
    for (let tries = Number(pauseFirst); performance.now() < deadline && !this.#exchange.isOver; tries++) {
      if (tries > 0) await sleep(Math.min(50 * 2 ** tries, 1000));
      const watchdog = setInterval(() => this.#exchange.interrupt(this.#stall()), this.#options.stallMs);
      const reply = await this.#sender.send(server, headers).catch(() => undefined);
      clearInterval(watchdog);
      if (!reply) continue;
      const problem = mismatch(reply, extent, delivered);
      if (!problem) return reply;
      reply.destroy();
      if (!isTemporary(reply.statusCode)) throw giveUp(problem);
    }
    throw giveUp(`it could not be resumed within ${formatDuration(this.#options.resumeMs)}`);
  }
}

function isTemporary(status = 0): boolean {
  return status >= 500 || status === 401 || status === 408 || status === 429;
}
