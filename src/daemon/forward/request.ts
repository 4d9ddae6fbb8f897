// What the retry loop works with.

import type { Failure } from '../../shared/failure.ts';
import type { Download } from '../bodies/download.ts';
import type { Exchange } from '../bodies/exchange.ts';
import type { Upload } from '../bodies/upload.ts';
import type { Clock } from '../clock.ts';
import type { UpstreamList } from '../upstreams/upstreams.ts';
import type { Activity } from './activity.ts';
import type { Affinity } from './affinity.ts';

/** How the gate's policy wants a request to be treated. */
export interface Permit {
  withCredential: boolean;
  /** True if it is harmless to send twice. */
  repeatable: boolean;
  /** True if it may be one of the several requests of a push. */
  partOfPush: boolean;
  /** True if it changes what a registry holds. A replica would lose that change. */
  isWrite: boolean;
  /** What the key probably lacks if the upstream answers 403. */
  likelyPermission(): string;
}

/** Whoever keeps the log, the metrics and the list of running transfers. */
export interface Observer {
  readonly running: Exchange[];
  began(exchange: Exchange): void;
  resumed(exchange: Exchange, cause: Failure): void;
  forbidden(exchange: Exchange, likelyPermission: string): void;
}

export interface Timeouts {
  idleMs: number;
  stallMs: number;
  outageMs: number;
  graceMs: number;
  settlingMs: number;
}

/** All that a request needs beyond the gate. A reload makes a new one, so a running request keeps its own. */
export interface RoutingContext {
  upstreams: UpstreamList;
  affinity: Affinity;
  /** Unset on the queue, which has no pulls or pushes. */
  activity?: Activity;
  timeouts: Timeouts;
  observer: Observer;
  clock: Clock;
}

/** A client's request, as it is sent on. */
export interface UpstreamRequest {
  context: RoutingContext;
  exchange: Exchange;
  permit: Permit;
  headers: string[];
  /** False if the client sent a credential of its own, or the route needs none. */
  usesOurCredential: boolean;
  upload: Upload;
  download: Download;
  /** By the context's clock. */
  beganAt: number;
}
