import { once } from 'node:events';
import net from 'node:net';
import { codeOf } from '../../src/failure.ts';

// Below the range from which systems give out ports, so that no other socket takes one before it is used.
// Test files that run side by side each have a part of it.
const { VITEST_POOL_ID: worker } = process.env;
let next = worker ? 20_000 + Number(worker) * 1000 : 26_000 + (process.pid % 60) * 100;

/** For programs that have to be told their port. */
export async function freePort(): Promise<number> {
  for (;;) {
    const server = net.createServer();
    const port = next++;
    try {
      await once(server.listen(port, '127.0.0.1'), 'listening');
      await once(server.close(), 'close');
      return port;
    } catch (error) {
      if (codeOf(error) !== 'EADDRINUSE') throw error;
    }
  }
}
