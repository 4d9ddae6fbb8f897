import { nextTurn } from '../next-turn.ts';
import type { OpenReply } from './outcome.ts';
import type { UpstreamRequest } from './request.ts';
import { unlessStalled } from './stall.ts';

/** Passes a reply on to the client. Rejects if it breaks, stalls, or differs from what the client has. */
export async function deliver(
  request: UpstreamRequest,
  { connection, reply }: OpenReply,
  stallMs: number,
): Promise<void> {
  const { context, exchange, permit, download } = request;
  // A small body usually arrives in this turn, and can then be sent together with its head.
  if (!download.hasBegun) await nextTurn();
  if (exchange.signal.aborted) return;
  exchange.stats.noteUsableReply();
  if (reply.statusCode === 403) context.observer.forbidden(exchange, permit.likelyPermission());
  const received = download.receive(connection, reply);
  await (reply.complete ? received : unlessStalled(request, connection, stallMs, received));
}
