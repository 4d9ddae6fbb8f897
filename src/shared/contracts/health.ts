import type { RecentFailure } from '../../daemon/observe/recent-failures.ts';
import type { TransferHealth } from '../../daemon/observe/transfer-health.ts';
import type { Upstream, UpstreamState } from '../../daemon/upstreams/upstream.ts';
import type { Authorization, Service } from '../auth/login.ts';
import type { InForce } from '../installation/in-force.ts';
import { hideSecrets } from '../secrets.ts';
import type { ListenerName } from '../settings/settings.ts';
import { toSeconds } from '../units.ts';

/** The reply of `/health`. Any local account can read it, so it holds nothing secret. Older versions lack the optional fields. */
export interface Health {
  version: string;
  pid: number;
  uptimeSeconds: number;
  ready: boolean;
  reason: string | null;
  /** True once the service has been told to stop, and waits for its transfers. */
  draining?: boolean;
  /** Since the settings in force were read. */
  settingsAgeSeconds?: number;
  /** Digests by which a command tells whether a change is in force. Null unless the program is an installed one. */
  inForce?: InForce | null;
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
  recentFailures?: RecentFailure[];
}

export interface UpstreamHealth {
  service: Service;
  url: string;
  state: UpstreamState;
  /** The credential in use has worked here at some time since the start. */
  hasLoggedIn?: boolean;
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
  /** Why reloaded credentials have not taken over. */
  pendingCredentials: string | null;
}

/** The route that checks each upstream before it answers. */
export const FRESH_HEALTH = '/health?fresh';

export const BEING_TRIED = 'they are being tried';

const dateOf = (time: number | undefined) => (time ? new Date(time).toISOString() : null);

export function upstreamHealth(upstream: Upstream, hasLoggedIn: boolean): UpstreamHealth {
  const { keeper, state, trouble, nextCheckMs } = upstream;
  const { service, endpoint, credential, expiresAt } = keeper.login;
  const { method, sessionAgeMs, lifetimeMs, nextRenewalMs, candidate } = keeper.describe();
  return {
    service,
    url: endpoint.name,
    state,
    hasLoggedIn,
    credential: method ?? null,
    keyId: credential.kind === 'key' ? credential.id : null,
    keyExpiresAt: dateOf(expiresAt),
    clientCertificateExpiresAt: dateOf(endpoint.connector.expiries.client),
    serverCertificateExpiresAt: dateOf(endpoint.connector.expiries.server),
    egress: endpoint.connector.egress ?? null,
    sessionAgeSeconds: sessionAgeMs === undefined ? null : toSeconds(sessionAgeMs),
    sessionTtlSeconds: toSeconds(lifetimeMs),
    nextRenewalSeconds: toSeconds(nextRenewalMs),
    nextTrySeconds: trouble ? toSeconds(Math.min(nextCheckMs ?? nextRenewalMs, nextRenewalMs)) : null,
    lastError: trouble ? hideSecrets(trouble.failure.message) : null,
    pendingCredentials: candidate ? hideSecrets(candidate.failure?.message ?? BEING_TRIED) : null,
  };
}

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
