// Tries new settings before they are stored.
import { Login } from '../auth/login.ts';
import { INPUT_FILES, LOGIN_SETTINGS, type Name, NETWORK_SETTINGS } from '../config/definitions.ts';
import { LISTEN_SETTING, listenersOf, type Settings, URL_SETTING } from '../config/settings.ts';
import { Failure } from '../failure.ts';
import { bindError, hostAndPort } from '../net/addresses.ts';
import { Endpoint } from '../net/endpoint.ts';
import { type Health, isServing } from '../ops/health.ts';
import { release } from '../system/rights.ts';
import type { Plan } from './plan.ts';
import { nameOf, wasChangedSince } from './readiness.ts';

/**
 * Shakes hands with each upstream whose URL, credential or route is new, and returns those where that worked. Throws if
 * a failure may be the change's doing. A new program has to serve wherever this one can, so then all are tried.
 */
export async function prove(
  plan: Plan,
  health: Health | undefined,
  isRestart: boolean,
  warn: (text: string) => void,
): Promise<string[]> {
  const { settings, installed, values, program, handedOver, account } = plan;
  if (!installed.settingsFile) return [];
  const changes = (names: Name[]) => names.some((name) => values[name] !== installed.values[name]);
  const isNewLogin = changes(LOGIN_SETTINGS) || (isRestart && health !== undefined && wasEdited(plan, health));
  const serving = health?.upstreams.filter(isServing).map(nameOf) ?? [];
  // The plan has made sure that any key command is then the operator's own word.
  if (handedOver && !account) release();

  const trials = settings.services.flatMap(({ service, urls, credential }) =>
    urls.flatMap((url) => {
      const login = new Login(service, new Endpoint(url, settings.network), credential);
      const isNewUrl = !installed.get(URL_SETTING[service])?.some(({ href }) => href === url.href);
      const [name, isTouched] = [nameOf({ service, url: login.endpoint.name }), isNewUrl || isNewLogin];
      if (!isTouched && !(isRestart && (program || handedOver))) return [];
      return shakeHands(login).then((failure) => ({ service, name, isNewUrl, isTouched, failure }));
    }),
  );
  const results = await Promise.all(trials);
  const proven = results.filter(({ failure }) => !failure);
  for (const { service, name, isNewUrl, isTouched, failure } of results) {
    if (!failure || !isTouched) continue;
    const isToBlame = failure.mayPass
      ? (isNewUrl && serving.length > 0) || (serving.includes(name) && changes(NETWORK_SETTINGS))
      : isNewUrl || serving.includes(name) || !proven.some((other) => other.service === service);
    if (isToBlame) throw new Error(`nothing was changed, as the new settings do not work: ${failure.message}`);
    warn(`the new settings could not be proven at the ${name}: ${failure.problem}`);
  }
  return proven.map(({ name }) => name);
}

/** A restart also applies whatever has been changed by hand, and has not taken over yet. */
function wasEdited({ layout, values }: Plan, { settingsAgeSeconds, uptimeSeconds, upstreams }: Health): boolean {
  const paths = [layout.settings, ...INPUT_FILES.flatMap((name) => values[name] ?? [])];
  const isNewer = (path: string) => wasChangedSince(path, settingsAgeSeconds ?? uptimeSeconds);
  return paths.some(isNewer) || upstreams.some(({ pendingCredentials }) => pendingCredentials);
}

async function shakeHands(login: Login): Promise<Failure | undefined> {
  // A slow server gets longer at the second try.
  const again = (error: unknown) => (Failure.from(error).mayPass ? login.open() : Promise.reject(error));
  const outcome = await login.open().catch(again).catch(Failure.from);
  login.endpoint.pool.closeIdle();
  return outcome instanceof Failure ? outcome : undefined;
}

/** Looks at the ports that the running service does not hold itself. */
export async function whyPortsAreTaken(settings: Settings, health?: Health): Promise<string | undefined> {
  const ours = Object.values(health?.listeners ?? {}).map((url) => Number(new URL(url).port));
  for (const [name, address] of listenersOf(settings).filter(([, { port }]) => !ours.includes(port))) {
    const error = await bindError(address);
    const cause = error === 'EADDRINUSE' ? 'another program listens there' : error;
    if (error) return `${LISTEN_SETTING[name]}: ${hostAndPort(address)} is not available (${cause})`;
  }
  return undefined;
}
