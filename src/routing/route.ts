import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import type { Permit } from '../gate/policy.ts';
import type { Limits } from '../limits.ts';
import type { BufferPool } from '../transfer/buffer-pool.ts';
import { type Admitted, Exchange } from '../transfer/exchange.ts';
import type { Activity } from './activity.ts';
import type { PushTie, ServerList } from './choice.ts';
import { Journey } from './journey.ts';

/** Whoever keeps the log, the metrics and the list of running transfers. */
export interface Observer {
  began(exchange: Exchange): void;
  resumed(exchange: Exchange, cause: Failure): void;
  forbidden(exchange: Exchange, likelyPermission: string): void;
}

/** All that a request needs beyond the gate. A reload makes a new one, so a running request keeps its own. */
export interface Route {
  servers: ServerList;
  tie: PushTie;
  /** Only the registry has pulls and pushes. */
  activity?: Activity;
  times: { idleMs: number; stallMs: number; outageMs: number; graceMs: number };
  observer: Observer;
  pool: BufferPool;
  clock: Clock;
  limits: Limits;
}

export function forward(route: Route, admitted: Admitted, permit: Permit): void {
  const exchange = new Exchange(admitted, route.times.idleMs);
  const journey = new Journey(route, exchange, permit);
  route.observer.began(exchange);
  void exchange.closed.then(() => {
    journey.choice.release();
    route.activity?.ended(exchange, journey.hasWaited);
  });
  journey.run().catch((error: unknown) => exchange.fail(Failure.from(error)));
}
