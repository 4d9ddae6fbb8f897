import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import type { Limits } from '../limits.ts';
import { Download } from './download.ts';
import { Exchange, type ForwardingListener, pathOf } from './exchange.ts';
import { firstAnswer } from './failover.ts';
import { replyHeaders } from './headers.ts';
import { nextTurn } from './next-turn.ts';
import type { Permit, Policy } from './policy.ts';
import { discardUpload } from './reply.ts';
import { extentOf } from './resume-point.ts';
import { Sender } from './sender.ts';
import { type ReplayMemory, Upload } from './upload.ts';
import type { Upstreams } from './upstreams.ts';

/** Whoever keeps the log, the metrics and the list of running transfers. */
export interface Observer {
  began(exchange: Exchange): void;
  resumed(exchange: Exchange, cause: Failure): void;
  forbidden(exchange: Exchange, likelyPermission: string): void;
}

export interface Route {
  listener: ForwardingListener;
  policy: Policy;
  upstreams: Upstreams;
  observer: Observer;
  memory: ReplayMemory;
  clock: Clock;
  limits: Limits;
  idleMs: number;
  stallMs: number;
}

/** Starts forwarding an admitted request, or returns why the policy refuses it. */
export function forward(route: Route, request: IncomingMessage, response: ServerResponse): Failure | undefined {
  const permit = route.policy.judge(request.method ?? '', pathOf(request));
  if (permit instanceof Failure) return permit;
  const exchange = new Exchange(route.listener, request, response, route.idleMs);
  route.observer.began(exchange);
  carry(route, exchange, permit).catch((error: unknown) => exchange.fail(Failure.from(error)));
  return undefined;
}

async function carry(route: Route, exchange: Exchange, permit: Permit): Promise<void> {
  const { upstreams, observer, clock, idleMs, stallMs } = route;
  const { request, response, method } = exchange;
  const upload = new Upload(exchange, route.memory);
  const sender = new Sender(exchange, upload, permit, {
    clock,
    stallMs,
    // A HEAD follows a push, as it may ask which files are missing, but does not begin one.
    onSend: (server) => permit.partOfPush && method !== 'HEAD' && upstreams.notePush(server, exchange.closed),
  });

  try {
    // This also lets a pooled connection's close be seen before the request is put on it.
    await nextTurn();
    const answer = await firstAnswer(sender, () => upstreams.candidates(permit.partOfPush));
    await nextTurn();
    const { reply, server } = answer;
    const status = reply.statusCode ?? 502;
    upload.forget();
    if (exchange.isOver) return;
    if (status === 403) observer.forbidden(exchange, route.policy.likelyPermission(method, exchange.path));
    if (method === 'GET') exchange.expectedBytes = Number(reply.headers['content-length']) || undefined;

    response.sendDate = false;
    response.writeHead(status, reply.statusMessage, replyHeaders(reply, server.login.endpoint, request.headers.host));
    // Otherwise the head would wait for the first byte of the body.
    if (!reply.complete && reply.readableLength === 0) response.flushHeaders();

    const download = new Download(exchange, sender, {
      extent: permit.repeatable && method === 'GET' && upload.length === 0 ? extentOf(reply) : undefined,
      // A stall has to be noticed before the idle timeout gives up on the request.
      stallMs: Math.min(stallMs, idleMs / 2),
      resumeMs: route.limits.resumeMs,
      onResume: (cause) => observer.resumed(exchange, cause),
    });
    await download.run(answer).finally(() => download.outlet.flush());
    upload.stop();
    discardUpload(request);
    download.outlet.end(reply.rawTrailers);
  } finally {
    upload.forget();
  }
}
