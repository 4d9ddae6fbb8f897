// What the retry loop works with.

import type { IncomingMessage } from 'node:http';
import type { Clock } from '../clock.ts';
import type { Failure } from '../failure.ts';
import type { Connection } from '../net/connection.ts';
import type { Bandwidth } from '../transfer/bandwidth.ts';
import type { BufferPool } from '../transfer/buffer-pool.ts';
import type { Cancellable, Exchange } from '../transfer/exchange.ts';
import type { ReadAheadPool } from '../transfer/read-ahead-pool.ts';
import type { Receiver } from '../transfer/receiver.ts';
import type { Upload } from '../transfer/upload.ts';
import type { Activity } from './activity.ts';
import type { Affinity } from './affinity.ts';
import type { Upstream } from './upstream.ts';
import type { UpstreamList } from './upstreams.ts';

/** How the gate's policy wants a request to be treated. */
export interface Permit {
  withCredential: boolean;
  /** Harmless to send twice. */
  repeatable: boolean;
  /** May be one of the several requests of a push. */
  partOfPush: boolean;
  /** Changes what a registry holds, so a replica would lose it. */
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
export interface Route {
  upstreams: UpstreamList;
  affinity: Affinity;
  /** Only the registry has pulls and pushes. */
  activity?: Activity;
  timeouts: Timeouts;
  observer: Observer;
  pool: BufferPool;
  readAhead: ReadAheadPool;
  pullStreams: number;
  /** Only the registry is limited. */
  bandwidth?: { up: Bandwidth; down: Bandwidth };
  clock: Clock;
}

export interface UpstreamRequest {
  route: Route;
  exchange: Exchange;
  permit: Permit;
  headers: string[];
  usesOurCredential: boolean;
  upload: Upload;
  receiver: Receiver;
  owner: Cancellable;
  /** One of a parallel pull's extra requests. A gateway may refuse it for being one too many, so it says nothing about health. */
  isPiece?: boolean;
}

/** The ways in which an attempt can fail. */
export type FailureKind =
  /** No connection or no session could be had, for a reason that may pass. */
  | 'unsent'
  /** The upstream refuses the credential, so nothing was sent. */
  | 'credential refused'
  /** 401, and the health check agrees that the session is dead. */
  | 'session lost'
  /** 401 on a session that works elsewhere. */
  | 'unauthorized'
  /** A pooled connection had closed, or an odd reply came from just before the end of an outage. */
  | 'stale'
  /** No reply, a gateway's error, or a body that broke off. */
  | 'broken'
  | 'stalled'
  /** Something else answered in Anka's place. */
  | 'outage'
  /** 408, 429 or 5xx from an upstream that is up. */
  | 'error'
  /** This upstream lacks a file that another may have. */
  | 'not found'
  | 'range ignored'
  /** The reply cannot continue what the receiver has. */
  | 'changed';

export interface Fault {
  kind: FailureKind;
  failure: Failure;
  /** The upstream's own answer, unread. It goes to the client if nothing better comes. */
  held?: { connection: Connection; reply: IncomingMessage };
  retryAfterMs?: number;
}

/** An attempt that did not deliver. */
export interface Outcome extends Fault {
  upstream: Upstream;
  /** The receiver got something new. */
  hasProgressed: boolean;
  /** It read a download again from its start. */
  isReread: boolean;
}
