import type { Pass, Service } from '../auth/login.ts';
import type { KeeperState, SessionKeeper } from '../auth/session-keeper.ts';
import type { ListenerName } from '../config/settings.ts';
import type { Exchange } from '../proxy/exchange.ts';

/** The reply of `/health`. Any local account can read it, so it holds nothing secret. */
export interface Health {
  version: string;
  pid: number;
  uptimeSeconds: number;
  ready: boolean;
  reason: string | null;
  reloadError: string | null;
  listeners: Partial<Record<ListenerName, string>>;
  upstreams: UpstreamHealth[];
  activeTransfers: number;
  /** The largest few of them. */
  transfers: TransferHealth[];
}

export interface UpstreamHealth {
  service: Service;
  url: string;
  state: KeeperState['state'];
  credential: Pass['method'] | null;
  keyId: string | null;
  sessionAgeSeconds: number | null;
  sessionTtlSeconds: number;
  nextRenewalSeconds: number;
  lastError: string | null;
  /** Why reloaded credentials have not taken over. */
  pendingCredentials: string | null;
}

export interface TransferHealth {
  id: number;
  listener: string;
  method: string;
  path: string;
  bytes: number;
  totalBytes: number | null;
  seconds: number;
  bytesPerSecond: number;
  resumes: number;
}

const LISTED_TRANSFERS = 50;

export const toSeconds = (ms: number): number => Math.round(ms) / 1000;

export function upstreamHealth(keeper: SessionKeeper): UpstreamHealth {
  const { service, endpoint, credential } = keeper.login;
  const { state, method, sessionAgeMs, lifetimeMs, nextRenewalMs, failure, candidate } = keeper.describe();
  return {
    service,
    url: endpoint.name,
    state,
    credential: method ?? null,
    keyId: credential.kind === 'key' ? credential.id : null,
    sessionAgeSeconds: sessionAgeMs === undefined ? null : toSeconds(sessionAgeMs),
    sessionTtlSeconds: toSeconds(lifetimeMs),
    nextRenewalSeconds: toSeconds(nextRenewalMs),
    lastError: failure?.message ?? null,
    pendingCredentials: candidate ? (candidate.failure?.message ?? 'they are being tried') : null,
  };
}

export function isServing({ state }: UpstreamHealth): boolean {
  return state === 'ready' || state === 'degraded';
}

/** Null when every service has a server that works. */
export function whyNotReady(upstreams: UpstreamHealth[]): string | null {
  const served = new Set(upstreams.filter(isServing).map(({ service }) => service));
  const reasons = upstreams
    .filter(({ service }) => !served.has(service))
    .map(({ service, url, lastError }) => `${service}: ${lastError ?? `waiting for a session with ${url}`}`);
  return reasons.join(' | ') || null;
}

export function transferHealth(exchanges: Exchange[]): TransferHealth[] {
  return exchanges
    .map(({ id, listener, method, path, bytesIn, bytesOut, expectedBytes, startedAt, resumes }) => {
      const bytes = Math.max(bytesIn, bytesOut);
      const ms = performance.now() - startedAt;
      const bytesPerSecond = Math.round((bytes * 1000) / Math.max(ms, 1));
      const totalBytes = expectedBytes ?? null;
      return {
        id,
        listener,
        method,
        path: path.slice(0, 200),
        bytes,
        totalBytes,
        seconds: toSeconds(ms),
        bytesPerSecond,
        resumes,
      };
    })
    .sort((a, b) => b.bytes - a.bytes)
    .slice(0, LISTED_TRANSFERS);
}
