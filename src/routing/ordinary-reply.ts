import type { UpstreamRequest } from './request.ts';
import { answer } from './retry-loop.ts';

/** The one-connection side of a parallel pull: the usual retry loop, which can be stopped and started again. */
export class OrdinaryReply {
  readonly #request: UpstreamRequest;
  readonly #onEnd: () => void;
  #controller?: AbortController;
  #state: 'stopped' | 'running' | 'ended' = 'stopped';

  /** `onEnd` is called when the loop has ended without being stopped: the client has all, has a failure, or has gone. */
  constructor(request: UpstreamRequest, onEnd: () => void) {
    this.#request = request;
    this.#onEnd = onEnd;
    request.exchange.signal.addEventListener('abort', () => this.#end());
  }

  /** True once the client has had all or a failure, or has gone. Being stopped does not end it. */
  get hasEnded(): boolean {
    return this.#state === 'ended';
  }

  /** Asks for the download, or for its rest if the client has a part. */
  startIfStopped(): void {
    if (this.#state !== 'stopped') return;
    const controller = new AbortController();
    this.#controller = controller;
    this.#state = 'running';
    void answer(this.#request, controller.signal).then(() => {
      if (!controller.signal.aborted) this.#end();
    });
  }

  /** Closes its connection. It gives the client no further byte. */
  stop(): void {
    if (this.#state === 'running') this.#state = 'stopped';
    this.#controller?.abort(STOPPED);
  }

  #end(): void {
    this.stop();
    this.#state = 'ended';
    this.#onEnd();
  }
}

/** Giving `abort` a reason spares it making an error, with a stack, for each request. */
const STOPPED = new Error('the ordinary reply was stopped');
