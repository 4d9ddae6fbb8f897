import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { Download } from '../transfer/download.ts';
import { type Admitted, Exchange } from '../transfer/exchange.ts';
import { indexOfHeader, requestHeaders } from '../transfer/headers.ts';
import { Upload } from '../transfer/upload.ts';
import { ParallelPull } from './parallel-pull.ts';
import type { Permit, Route } from './request.ts';
import { retry } from './retry-loop.ts';

/** Takes a request from the gate, and sees that its client gets an answer. */
export function forward(route: Route, admitted: Admitted, permit: Permit): void {
  const { pool, activity, upstreams, bandwidth } = route;
  const exchange = new Exchange(admitted, route.timeouts.idleMs);
  const headers = requestHeaders(exchange.request);
  const usesOurCredential = permit.withCredential && indexOfHeader(headers, 'authorization') < 0;
  const upload = new Upload(exchange, pool, LIMITS.replayBodyBytes, bandwidth?.up);
  const receiver = new Download(exchange, upload, pool, permit.repeatable, bandwidth?.down);

  route.observer.began(exchange);
  route.affinity.join(upstreams, exchange, permit, permit.isWrite && (activity?.isUnderWay ?? false));
  void exchange.closed.then(() => activity?.ended(exchange));
  const request = { route, exchange, permit, headers, usesOurCredential, upload, receiver, owner: exchange };
  const answered =
    route.pullStreams > 1 && exchange.method === 'GET' ? new ParallelPull(request, receiver).run() : retry(request);
  answered.catch((error: unknown) => exchange.fail(Failure.from(error)));
}
