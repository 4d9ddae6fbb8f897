import type { Socket } from 'node:net';
import { codeOf, Failure } from '../failure.ts';
import { LIMITS, SECOND } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { deadline } from './deadline.ts';
import { explain } from './explain.ts';

/** Between the attempts at a name's addresses (RFC 8305). */
const STAGGER_MS = 250;
/**
 * Probes keep a firewall from forgetting a connection on which the registry is silent after a push. But Node gives up
 * after ten in ten seconds, so each is a chance for a short loss to end the push. This is as rare as the cloud's NAT
 * gateways allow, the quickest of which forget after four minutes.
 */
const UPSTREAM_KEEP_ALIVE_MS = 200 * SECOND;

/** These mean that this machine lacks the address's family, which says nothing about the server. */
const NO_SUCH_FAMILY = ['EADDRNOTAVAIL', 'ENETUNREACH'];

/**
 * Calls `open` for a name's addresses, and resolves with the first whose TCP connection is made. They are tried side by
 * side, as in RFC 8305. Node's own way gives each one up when it starts the next.
 */
export function dial<T extends { socket: Socket }>(
  name: string,
  addresses: string[],
  open: (address: string) => T,
): Promise<T> {
  const untried = [...addresses];
  const racing = new Set<Socket>();
  let stagger: NodeJS.Timeout | undefined;
  let reportedError: unknown;

  return new Promise((resolve, reject) => {
    const cancelDeadline = deadline(LIMITS.connectMs, () => {
      const problem = `${name} did not accept a connection within ${formatDuration(LIMITS.connectMs)}`;
      fail(new Failure('unreachable', problem, 'check the URL, the server and any firewall between'));
    });

    function endRace(): void {
      cancelDeadline();
      clearTimeout(stagger);
      for (const socket of racing) socket.destroy();
      racing.clear();
    }

    function fail(error: unknown): void {
      endRace();
      reject(explain(error, name, 'connect'));
    }

    function join(opened: T): void {
      const { socket } = opened;
      racing.add(socket);
      socket.on('error', (error) => {
        const wasRacing = racing.delete(socket);
        if (!wasRacing) return;
        if (!reportedError || NO_SUCH_FAMILY.includes(codeOf(reportedError))) reportedError = error;
        tryNextAddress();
      });
      socket.once('connect', () => {
        racing.delete(socket);
        endRace();
        socket.setNoDelay(true);
        socket.setKeepAlive(true, UPSTREAM_KEEP_ALIVE_MS);
        resolve(opened);
      });
    }

    function tryNextAddress(): void {
      clearTimeout(stagger);
      const address = untried.shift();
      if (address) join(open(address));
      else if (racing.size === 0) fail(reportedError);
      if (untried.length > 0) stagger = setTimeout(tryNextAddress, STAGGER_MS);
    }

    tryNextAddress();
  });
}
