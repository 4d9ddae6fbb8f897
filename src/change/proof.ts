import { Login } from '../auth/login.ts';
import { LISTEN_SETTING, listenersOf, type Settings } from '../config/settings.ts';
import { Failure } from '../failure.ts';
import { bindError, hostAndPort } from '../net/addresses.ts';
import { Endpoint } from '../net/endpoint.ts';
import { type Health, isServing } from '../ops/health.ts';
import { nameOf } from './running.ts';

/**
 * Shakes hands with every server on the new settings, and returns those where that worked. Throws if it fails at one
 * that is new or is serving, or if a new port is taken: a server that is down anyway says nothing about a change.
 */
export async function prove(settings: Settings, { upstreams, listeners }: Health): Promise<string[]> {
  const down = upstreams.filter((upstream) => !isServing(upstream)).map(nameOf);
  const outcomes = await Promise.all(
    settings.services.flatMap(({ service, urls, credential }) =>
      urls.map(async (url) => {
        const login = new Login(service, new Endpoint(url, settings.network), credential);
        // A slow server gets longer at the second try.
        const again = (error: unknown) => (Failure.from(error).mayPass ? login.open() : Promise.reject(error));
        const outcome = await login.open().catch(again).catch(Failure.from);
        login.endpoint.pool.closeIdle();
        return {
          name: nameOf({ service, url: login.endpoint.name }),
          failure: outcome instanceof Failure ? outcome : undefined,
        };
      }),
    ),
  );
  const proven = outcomes.filter(({ failure }) => !failure).map(({ name }) => name);
  const [first] = outcomes.filter(({ name, failure }) => failure && (!down.includes(name) || proven.length === 0));
  if (first?.failure) throw first.failure;

  const ours = Object.values(listeners).map((url) => Number(new URL(url).port));
  for (const [name, address] of listenersOf(settings).filter(([, { port }]) => !ours.includes(port))) {
    const error = await bindError(address);
    if (error)
      throw new Error(`${LISTEN_SETTING[name]}: ${hostAndPort(address)} is not available (${error}); choose another`);
  }
  return proven;
}
