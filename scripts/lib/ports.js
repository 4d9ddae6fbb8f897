import { once } from 'node:events';
import net from 'node:net';

// Below the range from which systems give out ports, so that no other socket takes one before it is used.
let next = 20_000 + (process.pid % 120) * 100;

/** For programs that have to be told their port. */
export async function freePort() {
  for (;;) {
    const server = net.createServer();
    const port = next++;
    try {
      await once(server.listen(port, '127.0.0.1'), 'listening');
      await once(server.close(), 'close');
      return port;
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    }
  }
}
