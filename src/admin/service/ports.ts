import type { Health } from '../../shared/contracts/health.ts';
import { accepts, bindError, hostAndPort } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { LISTEN_SETTING, listenersOf, type Settings } from '../../shared/settings/settings.ts';

/** Says why the service could not listen at one of its addresses. `health` is that of the service that runs now. */
export async function whyCannotListen(settings: Settings, health?: Health): Promise<Problem | undefined> {
  const ours = Object.values(health?.listeners ?? {}).map((url) => Number(new URL(url).port));
  for (const [name, address] of listenersOf(settings)) {
    // The service will give up a port that it holds, so then only the host is tried.
    const error = await bindError(ours.includes(address.port) ? { ...address, port: 0 } : address);
    if (!error) continue;
    // macOS also refuses a port while another account's closed connections linger there, which passes by itself.
    if (error === 'EADDRINUSE' && !(await accepts(address))) continue;
    const cause = error === 'EADDRINUSE' ? 'another program listens there' : error;
    const problem = `${LISTEN_SETTING[name]}: ${hostAndPort(address)} is not available (${cause})`;
    return new Problem('port-unavailable', problem);
  }
  return undefined;
}
