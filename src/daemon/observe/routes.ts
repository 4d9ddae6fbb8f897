import { FRESH_HEALTH, type Health } from '../../shared/contracts/health.ts';
import { Failure } from '../../shared/failure.ts';
import { pathOf } from '../bodies/exchange.ts';
import type { Incoming } from '../gate/listener.ts';

export interface OpsSource {
  health(): Health;
  checkUpstreams(): Promise<void>;
  metrics(): Promise<{ type: string; text: string }>;
}

const OK = { status: 'OK', message: '' };

/** The ops listener. Only `/health?fresh` waits for the upstreams, so the rest answers whatever state they are in. */
export function serveOps(source: OpsSource, { client, request, response }: Incoming): Failure | undefined {
  const send = (status: number, type: string, text: string) =>
    response
      .writeHead(status, {
        'Content-Type': type,
        'Content-Length': Buffer.byteLength(text),
        'Cache-Control': 'no-store',
      })
      .end(Buffer.from(text));
  const json = (status: number, value: object) => send(status, 'application/json', `${JSON.stringify(value)}\n`);

  if (request.method !== 'GET' && request.method !== 'HEAD')
    return new Failure('refused', 'this listener answers only GET and HEAD');
  switch (pathOf(request.url)) {
    case '/livez':
      json(200, OK);
      break;
    case '/readyz': {
      const { reason } = source.health();
      if (reason) json(503, { status: 'FAIL', message: `anka-auth-proxy: ${reason}` });
      else json(200, OK);
      break;
    }
    case '/health':
      if (request.url === FRESH_HEALTH) void source.checkUpstreams().then(() => json(200, source.health()));
      else json(200, source.health());
      break;
    case '/metrics':
      void source.metrics().then(({ type, text }) => send(200, type, text));
      break;
    default:
      return new Failure('not-found', 'no such route', 'try /livez, /readyz, /health or /metrics');
  }
  client.discard(request);
  return undefined;
}
