import { BEING_TRIED, type TransferHealth, type UpstreamHealth } from '../../shared/contracts/health.ts';
import { PARTIES, type Party } from '../../shared/contracts/log-lines.ts';
import type { Failure } from '../../shared/failure.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import { toSeconds } from '../../shared/units.ts';
import type { Exchange } from '../bodies/exchange.ts';
import type { ExchangeStats } from '../bodies/stats.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import { loggedQuery } from './request-line.ts';

const LISTED_TRANSFERS = 50;

/** Lists those that wait first, and then the largest. */
export function transferHealth(exchanges: Exchange[]): TransferHealth[] {
  const bySize = exchanges.map(describe).sort((a, b) => b.bytes - a.bytes);
  const waiting = bySize.filter(({ waitingFor }) => waitingFor);
  const others = bySize.filter(({ waitingFor }) => !waitingFor);
  return [...waiting, ...others].slice(0, LISTED_TRANSFERS);
}

function describe(exchange: Exchange): TransferHealth {
  const { id, listener, method, path, stats } = exchange;
  const { resumes, connections, waitingFor, catchingUp } = stats;
  const bytes = Math.max(exchange.bytesIn, exchange.bytesOut);
  const ms = performance.now() - exchange.startedAt;
  return {
    id,
    listener,
    method,
    path: path.slice(0, 200),
    query: loggedQuery(exchange) ?? null,
    bytes,
    totalBytes: exchange.expectedBytes ?? null,
    seconds: toSeconds(ms),
    bytesPerSecond: Math.round((bytes * 1000) / Math.max(ms, 1)),
    resumes,
    connections,
    account: exchange.account ?? null,
    limitedBy: mostWaitedFor(stats),
    waitingFor: waitingFor ?? null,
    catchingUp: catchingUp ?? null,
  };
}

function mostWaitedFor(stats: ExchangeStats): Party {
  return PARTIES.reduce((most, party) => (stats.waitedMs(party) > stats.waitedMs(most) ? party : most));
}

const dateOf = (time: number | undefined) => (time ? new Date(time).toISOString() : null);

const textOf = (failure: Failure | undefined) => (failure ? hideSecrets(failure.message) : null);

export function upstreamHealth(upstream: Upstream): UpstreamHealth {
  const { keeper, state, trouble, nextCheckMs } = upstream;
  const { service, endpoint, key, expiresAt } = upstream.login;
  const { sessionAgeMs, lifetimeMs, nextRenewalMs, hasCandidate, candidateFailure } = keeper.describe();
  return {
    service,
    url: endpoint.name,
    state,
    hasLoggedIn: keeper.hasWorked,
    credential: keeper.session?.method ?? null,
    keyId: key?.id ?? null,
    keyExpiresAt: dateOf(expiresAt),
    clientCertificateExpiresAt: dateOf(endpoint.connector.expiries.client),
    serverCertificateExpiresAt: dateOf(endpoint.connector.expiries.server),
    egress: endpoint.connector.egress ?? null,
    sessionAgeSeconds: sessionAgeMs === undefined ? null : toSeconds(sessionAgeMs),
    sessionTtlSeconds: toSeconds(lifetimeMs),
    nextRenewalSeconds: toSeconds(nextRenewalMs),
    nextTrySeconds: trouble ? toSeconds(Math.min(nextCheckMs ?? nextRenewalMs, nextRenewalMs)) : null,
    lastError: textOf(trouble?.failure),
    pendingCredentials: hasCandidate ? (textOf(candidateFailure) ?? BEING_TRIED) : null,
    keyCommandError: textOf(keeper.refresher?.streak?.failure),
  };
}
