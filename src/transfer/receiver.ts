import type { IncomingMessage } from 'node:http';
import type { Connection } from '../net/connection.ts';

/** What the retry loop delivers to. It may take several replies, each from where the last broke off. */
export interface Receiver {
  /** The upstream from which it last took a reply. Unset until it has one. */
  readonly source?: string;
  readonly bytes: number;
  readonly length?: number;
  readonly canResume: boolean;
  /** The headers that ask this upstream for the rest only, if its answer could be recognised. */
  rangeRequest(headers: string[], upstream: string): string[] | undefined;
  /** Why the reply cannot continue what it has. */
  differenceIn(reply: IncomingMessage, upstream: string): string | undefined;
  /** Resolves when it needs no more of this reply. Rejects if the reply breaks, or turns out to differ. */
  receive(connection: Connection, reply: IncomingMessage): Promise<void>;
}
