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
  for (;;) {
    const servers = candidates();
    let firstError: unknown;
    for (const server of servers) {
      try {
        const reply = await sender.send(server);
        if (!isGatewayError(reply.statusCode) || server === servers.at(-1) || !sender.maySendAgain)
          return { server, reply };
        sender.abandon(reply);
      } catch (error) {
        if (!sender.maySendAgain) throw error;
        firstError ??= error;
      }
    }
    deadline ??= performance.now() + GRACE_MS;
    if (performance.now() > deadline || candidates().every((server) => server.failingForMs > GRACE_MS))
      throw firstError;
    await sleep(RETRY_MS);
  }
}
