import type { Authorization, Service } from '../auth/login.ts';
import type { InForce } from '../installation/in-force.ts';
import type { ListenerName } from '../settings/settings.ts';
import { formatDuration } from '../units.ts';
import { type Party, withQuery } from './log-lines.ts';

/** The reply of `/health`. Any local account can read it, so it holds nothing secret. */
export interface Health {
  version: string;
  pid: number;
  uptimeSeconds: number;
  ready: boolean;
  reason: string | null;
  /** True once the service has been told to stop, and waits for its transfers. */
  draining: boolean;
  /** Since the settings in force were read. */
  settingsAgeSeconds: number;
  /** Digests by which a command tells whether a change is in force. Null unless the program is an installed one. */
  inForce: InForce | null;
  /** The number of reloads that have ended, whether they worked or not. */
  reloads: number;
  reloadError: string | null;
  /** The settings whose new values wait for a restart. */
  pendingRestart: string[];
  listeners: Partial<Record<ListenerName, string>>;
  upstreams: UpstreamHealth[];
  /** True during a transfer, and for 30 s after it. */
  underWay: boolean;
  activeTransfers: number;
  /** Some of the running transfers: first those that wait, and then the largest. */
  transfers: TransferHealth[];
  recentFailures: RecentFailure[];
}

export interface UpstreamHealth {
  service: Service;
  url: string;
  state: UpstreamState;
  /** The credential in use has worked here at some time since the start. */
  hasLoggedIn: boolean;
  credential: Authorization['method'] | null;
  keyId: string | null;
  keyExpiresAt: string | null;
  /** Known once there has been a TLS handshake. */
  clientCertificateExpiresAt: string | null;
  serverCertificateExpiresAt: string | null;
  /** The setting that names the proxy through which it is reached. */
  egress: string | null;
  sessionAgeSeconds: number | null;
  sessionTtlSeconds: number;
  nextRenewalSeconds: number;
  /** Set while something is wrong. */
  nextTrySeconds: number | null;
  lastError: string | null;
  /** Why new credentials have not taken over. */
  pendingCredentials: string | null;
  /** Why the last run of the key command gave no key. An earlier key stays in use. */
  keyCommandError: string | null;
}

/** `degraded`: the session works but renewal does not. */
export type UpstreamState = 'starting' | 'ready' | 'degraded' | 'unreachable' | 'unauthenticated';

export interface TransferHealth {
  id: number;
  listener: string;
  method: string;
  path: string;
  query: Record<string, string> | null;
  bytes: number;
  totalBytes: number | null;
  seconds: number;
  bytesPerSecond: number;
  resumes: number;
  connections: number;
  account: string | null;
  /** Whom it has waited for the most so far. */
  limitedBy: Party;
  waitingFor: string | null;
  catchingUp: { bytes: number; totalBytes: number } | null;
}

/** Requests that have failed in the same way. */
export interface RecentFailure {
  listener: string;
  /** The upstream's own error, or the proxy's. */
  by: 'server' | 'proxy';
  status: number | null;
  message: string;
  count: number;
  lastSecondsAgo: number;
  /** Its method and path. */
  lastRequest: string;
  /** The parameters that say which template it was. */
  lastQuery: Record<string, string> | null;
}

/** The route that checks each upstream before it answers. */
export const FRESH_HEALTH = '/health?fresh';

export const BEING_TRIED = 'they are being tried';

export function isServing({ state }: UpstreamHealth): boolean {
  return state === 'ready' || state === 'degraded';
}

/** After a reload, an upstream may still serve with the credential from before. */
export const servesWithLoginInForce = (upstream: UpstreamHealth): boolean =>
  isServing(upstream) && !upstream.pendingCredentials;

/** What findings and messages call a server. */
export const subjectOf = ({ service, url }: { service: Service; url: string }): string => `${service} ${url}`;

/** Null when every service has a server that works. */
export function whyNotReady(upstreams: UpstreamHealth[]): string | null {
  const served = new Set(upstreams.filter(isServing).map(({ service }) => service));
  const reasons = upstreams
    .filter(({ service }) => !served.has(service))
    .map(({ service, url, lastError }) => `${service}: ${lastError ?? `waiting for a session with ${url}`}`);
  return reasons.join(' | ') || null;
}

export function describeFailure(failure: RecentFailure): string {
  const { count, lastSecondsAgo, lastRequest, lastQuery } = failure;
  const requests = count === 1 ? '1 request' : `${count} requests`;
  const ago = formatDuration(Math.max(lastSecondsAgo, 1) * 1000);
  return `${requests} failed, the last ${ago} ago (${withQuery(lastRequest, lastQuery)}): ${causeOf(failure)}`;
}

function causeOf({ listener, by, status, message }: RecentFailure): string {
  if (by === 'proxy') return message;
  const answer = `the ${listener === 'queue' ? 'controller' : 'registry'} answered ${status}`;
  return message ? `${answer}: ${message}` : answer;
}
