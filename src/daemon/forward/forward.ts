import { Download } from '../bodies/download.ts';
import { type Admitted, Exchange } from '../bodies/exchange.ts';
import { indexOfHeader, requestHeaders } from '../bodies/headers.ts';
import { Upload } from '../bodies/upload.ts';
import { ParallelPull } from '../parallel/parallel-pull.ts';
import type { Permit, RoutingContext, UpstreamRequest } from './request.ts';
import { answer } from './retry-loop.ts';

/** Takes a request from the gate, and sees that its client gets an answer. */
export function forward(context: RoutingContext, admitted: Admitted, permit: Permit): void {
  const { pool, activity, bandwidth } = context;
  const exchange = new Exchange(admitted, context.timeouts.idleMs);
  const headers = requestHeaders(exchange.request);
  const usesOurCredential = permit.withCredential && indexOfHeader(headers, 'authorization') < 0;
  const upload = new Upload(exchange, pool, bandwidth?.up);
  const download = new Download(exchange, upload, { pool, limit: bandwidth?.down, isRepeatable: permit.repeatable });
  const beganAt = context.clock.now();
  const request: UpstreamRequest = { context, exchange, permit, headers, usesOurCredential, upload, download, beganAt };

  context.observer.began(exchange);
  if (permit.partOfPush) context.affinity.join(request, activity?.isUnderWay ?? false);
  void exchange.closed.then(() => activity?.ended(exchange));
  if (context.pullStreams > 1 && exchange.method === 'GET') void ParallelPull.answer(request);
  else void answer(request);
}
