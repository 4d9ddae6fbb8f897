import { once } from 'node:events';
import net from 'node:net';
import { codeOf } from '../../src/shared/failure.ts';

/** Below the range from which systems give out ports, so that no other socket takes one before it is used. */
const PORTS = { first: 20_000, end: 32_700 };
const BLOCK_SIZE = 100;

const candidates = portsOfOwnBlocks();

/** For programs that have to be told their port. No other process that runs meanwhile gets the same one from here. */
export async function freePort(): Promise<number> {
  for (;;) {
    const { done, value: port } = await candidates.next();
    if (done) throw new Error(`no port is free between ${PORTS.first} and ${PORTS.end}`);
    const server = await tryToListen(port);
    if (!server) continue;
    await once(server.close(), 'close');
    return port;
  }
}

/** A process owns a block of ports for as long as it listens on the first of them, which is until it ends. */
async function* portsOfOwnBlocks(): AsyncGenerator<number, void> {
  for (let first = PORTS.first; first < PORTS.end; first += BLOCK_SIZE) {
    const claim = await tryToListen(first);
    if (!claim) continue;
    claim.unref();
    for (let port = first + 1; port < first + BLOCK_SIZE; port++) yield port;
  }
}

async function tryToListen(port: number): Promise<net.Server | undefined> {
  const server = net.createServer();
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
    return server;
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return undefined;
    throw error;
  }
}
