import { toSeconds } from '../../shared/units.ts';
import type { Exchange } from '../bodies/exchange.ts';
import { type ExchangeStats, PARTIES, type Party } from '../bodies/stats.ts';
import { loggedQuery } from './request-line.ts';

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
  const { resumes, connections, waitingFor, catchingUp } = stats.facts;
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
