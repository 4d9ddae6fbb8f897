import { type Exchange, PARTIES, type Party } from '../transfer/exchange.ts';
import { toSeconds } from '../units.ts';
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

export function transferHealth(exchanges: Exchange[]): TransferHealth[] {
  return exchanges
    .map((exchange) => {
      const { id, listener, method, path, bytesIn, bytesOut, expectedBytes, startedAt, resumes } = exchange;
      const bytes = Math.max(bytesIn, bytesOut);
      const ms = performance.now() - startedAt;
      const bytesPerSecond = Math.round((bytes * 1000) / Math.max(ms, 1));
      const totalBytes = expectedBytes ?? null;
      return {
        id,
        listener,
        method,
        path: path.slice(0, 200),
        query: loggedQuery(exchange) ?? null,
        bytes,
        totalBytes,
        seconds: toSeconds(ms),
        bytesPerSecond,
        resumes,
        connections: exchange.connections,
        account: exchange.account ?? null,
        limitedBy: PARTIES.reduce((most, party) => (exchange.waitedMs(party) > exchange.waitedMs(most) ? party : most)),
        waitingFor: exchange.waitingFor ?? null,
        catchingUp: exchange.catchingUp ?? null,
      };
    })
    .sort((a, b) => Number(Boolean(b.waitingFor)) - Number(Boolean(a.waitingFor)) || b.bytes - a.bytes)
    .slice(0, LISTED_TRANSFERS);
}
