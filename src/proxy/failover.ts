import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SessionKeeper } from '../auth/session-keeper.ts';
import { isGatewayError } from '../auth/tap.ts';
import type { Sender } from './sender.ts';

/** Trouble younger than this may be a blip, and is waited out. After it, clients are told at once. */
const GRACE_MS = 1500;
const RETRY_MS = 100;

export interface Answer {
  server: SessionKeeper;
  reply: IncomingMessage;
}

/** Tries the servers in turn, for as long as the request may be sent again. */
export async function firstAnswer(sender: Sender, candidates: () => SessionKeeper[]): Promise<Answer> {
  let deadline: number | undefined;
  const isWorthWaiting = () => {
    deadline ??= performance.now() + GRACE_MS;
    return performance.now() < deadline && candidates().some((server) => server.failingForMs < GRACE_MS);
  };

  for (;;) {
    const servers = candidates();
    for (const server of servers) {
      const isLast = server === servers.at(-1);
      const canGoOn = () => sender.maySendAgain && (!isLast || isWorthWaiting());
      try {
        const reply = await sender.send(server);
        // An error in JSON is Anka's own word; any other comes from a load balancer that could not reach it.
        const isFinal =
          !isGatewayError(reply.statusCode) || (isLast && reply.headers['content-type']?.includes('json'));
        if (isFinal || !canGoOn()) return { server, reply };
        sender.abandon(reply);
      } catch (error) {
        if (!canGoOn()) throw error;
      }
    }
    await sleep(RETRY_MS);
  }
}
