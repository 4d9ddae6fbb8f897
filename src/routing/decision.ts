// How often a request may be sent, and for how long. Nothing else in the proxy decides that.
import type { Verdict } from './server.ts';

/** The ways in which an attempt can miss. */
export type MissKind =
  /** No connection or no session could be had, for a reason that may pass. Nothing was sent. */
  | 'unsent'
  /** No session could be had, because the credential is refused. Nothing was sent. */
  | 'refused'
  /** 401, so the server has not acted. */
  | 'unauthorized'
  /** The fault was this attempt's own: a pooled connection had closed, it was stuck, or its range was not served. */
  | 'fluke'
  /** No reply, or a gateway's 502, 503 or 504. */
  | 'broken'
  /** Anka's own 502, 503 or 504. */
  | 'declined'
  /** 408, 429 or 500, or a resume at a server that lacks the file. */
  | 'busy'
  /** The reply's body broke off. */
  | 'cut';

export interface Situation {
  miss: MissKind;
  verdict: Verdict;
  /** Harmless to act on twice. */
  isRepeatable: boolean;
  /** Every byte taken from the client can still be sent. */
  isBodyWhole: boolean;
  /** Earlier 401s of this request. */
  replays: number;
  /** Re-reads of a download that have got no further. */
  fruitlessRereads: number;
  /** `resuming` once the client has had a head; `under way` while a pull or push is, on the registry listener. */
  urgency: 'idle' | 'under way' | 'resuming';
  hasRetryAfter: boolean;
}

/** `again` is at once. `move on` is to a server not yet tried, and then round after round while patience lasts. */
export type Step = { next: 'give up' | 'again' } | { next: 'move on'; patience: Patience };

/** `grace` and `outage` are the settings of those names. */
export type Patience = 'none' | 'grace' | 'a minute' | 'outage';

const MOST_REPLAYS = { route: 1, session: 3, server: 3 };
const MOST_FRUITLESS_REREADS = 3;

// biome-ignore format: a table
const PATIENCE = {
  //            idle      under way  resuming
  down:        ['grace',  'outage',  'outage'],
  retryAfter:  ['none',   'outage',  'outage'],
  unsent:      ['grace',  'outage',  'outage'],
  refused:     ['grace',  'grace',   'a minute'],
  broken:      ['grace',  'grace',   'outage'],
  declined:    ['none',   'grace',   'outage'],
  busy:        ['none',   'grace',   'outage'],
  cut:         ['none',   'none',    'outage'],
} as const satisfies Record<string, Patience[]>;

const COLUMN = { idle: 0, 'under way': 1, resuming: 2 } as const;

/** "Never twice": a request that a server may have acted on is sent again only if that is harmless. */
export function maySendAgain({
  miss,
  isRepeatable,
  isBodyWhole,
}: Pick<Situation, 'miss' | 'isRepeatable' | 'isBodyWhole'>): boolean {
  return isBodyWhole && (isRepeatable || miss === 'unsent' || miss === 'refused' || miss === 'unauthorized');
}

export function decide(situation: Situation): Step {
  const { miss, verdict, urgency, replays, fruitlessRereads, hasRetryAfter } = situation;
  if (!maySendAgain(situation) || fruitlessRereads >= MOST_FRUITLESS_REREADS) return { next: 'give up' };
  if (miss === 'fluke') return { next: 'again' };
  if (miss === 'unauthorized' && replays < MOST_REPLAYS[verdict]) return { next: 'again' };
  // A client that has had nothing yet, and no transfer to lose, gets what the server said.
  if (miss === 'unauthorized' && urgency !== 'resuming') return { next: 'give up' };
  if (miss === 'busy' && urgency === 'idle') return { next: 'give up' };

  const moveOn = (row: keyof typeof PATIENCE): Step => ({ next: 'move on', patience: PATIENCE[row][COLUMN[urgency]] });
  if (miss === 'refused' || miss === 'unauthorized') return moveOn('refused');
  if (verdict === 'server') return moveOn('down');
  return moveOn(hasRetryAfter ? 'retryAfter' : miss);
}

export function patienceMs(patience: Patience, { graceMs, outageMs }: { graceMs: number; outageMs: number }): number {
  if (patience === 'none') return 0;
  return Math.max(graceMs, { grace: 0, 'a minute': Math.min(60_000, outageMs), outage: outageMs }[patience]);
}
