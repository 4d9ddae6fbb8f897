import type { IncomingMessage } from 'node:http';
import type { Failure } from '../../shared/failure.ts';
import type { Connection } from '../../shared/net/connection.ts';
import type { Upstream } from '../upstreams/upstream.ts';

/** The ways in which an attempt can end without delivering a reply. */
export const OUTCOME_KINDS = [
  // No connection or no session could be had, for a reason that may pass.
  'unsent',
  // The upstream refuses the credential, so nothing was sent.
  'credential refused',
  // The reply was 401, and the health check agrees that the session is dead.
  'session lost',
  // The reply was 401, although the session works on other routes.
  'unauthorized',
  // A pooled connection had closed, or an odd reply came just before an outage ended.
  'stale',
  // There was no reply, a gateway's error, or a body that broke off.
  'broken',
  // Too little arrived within the stall timeout.
  'stalled',
  // Something else answered in Anka's place.
  'outage',
  // The reply was 408, 429 or 5xx, from an upstream that is up.
  'error',
  // This upstream lacks a file that another may have.
  'not found',
  // A request for the rest of a download got something else, perhaps an error such as 416. Asking for the whole may still work.
  'range ignored',
  // The reply cannot continue what the client has.
  'changed',
] as const;

export type OutcomeKind = (typeof OUTCOME_KINDS)[number];

/** A reply whose body has not been read, and its connection. */
export interface OpenReply {
  connection: Connection;
  reply: IncomingMessage;
}

/** How an attempt ended, if it did not deliver. */
export interface Outcome {
  kind: OutcomeKind;
  upstream: Upstream;
  /** What to tell the client if this was the last attempt. */
  failure: Failure;
  /** The upstream's own error. If nothing better comes, the client gets this in place of `failure`. */
  held?: OpenReply;
  retryAfterMs?: number;
  /** True if the download began, or the client got more of it. */
  hasProgressed?: boolean;
  /** True if the attempt read again what the client already had. */
  isReread?: boolean;
}
