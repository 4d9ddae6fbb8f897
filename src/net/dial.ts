import net from 'node:net';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { deadline } from './deadline.ts';
import { explain } from './explain.ts';

/**
 * Opens a TCP connection. A name's addresses are tried side by side, as in RFC 8305; Node's own way gives each one up
 * when it starts the next.
 */
export function dial(name: string, addresses: string[], port: number, ms: number): Promise<net.Socket> {
  const racing = new Set<net.Socket>();
  const waiting = [...addresses];
  let stagger: NodeJS.Timeout | undefined;
  let firstError: unknown;
  let isOver = false;

  return new Promise((resolve, reject) => {
    const end = () => {
      isOver = true;
      cancel();
      clearTimeout(stagger);
      for (const socket of racing) socket.destroy();
    };
    const fail = (error: unknown) => {
      end();
      reject(explain(error, name, 'connect'));
    };
    const cancel = deadline(ms, () => {
      const problem = `${name} did not accept a connection within ${formatDuration(ms)}`;
      fail(new Failure('unreachable', problem, 'check the URL, the server and any firewall between'));
    });
    const tryNext = () => {
      clearTimeout(stagger);
      const address = waiting.shift();
      if (isOver || !address) return isOver || racing.size > 0 ? undefined : fail(firstError);
      const socket = net.connect({ host: address, port, noDelay: true });
      racing.add(socket);
      socket.on('error', (error) => {
        // An address family that this machine lacks says the least.
        if (!firstError || /^(EADDRNOTAVAIL|ENETUNREACH)$/.test((firstError as { code: string }).code))
          firstError = error;
        racing.delete(socket);
        tryNext();
      });
      socket.once('connect', () => {
        racing.delete(socket);
        end();
        resolve(socket);
      });
      if (waiting.length > 0) stagger = setTimeout(tryNext, LIMITS.staggerMs);
    };
    tryNext();
  });
}
