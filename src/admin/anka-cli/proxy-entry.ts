// Adds the proxy to one account's list of registries, or removes it. Only its URL shows that an entry is ours.
import { isIP } from 'node:net';
import { messageOf } from '../../shared/failure.ts';
import { accepts, addressOf, isLoopback, isOwnAddress, isWildcard, localUrl } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import type { Address } from '../../shared/settings/values.ts';
import type { CliAccount } from './accounts.ts';
import { addRegistry, listRegistries, listTemplates, type Registry, removeRegistry, setDefault } from './cli.ts';

/** The name under which `connect` lists the proxy. */
export const ENTRY = 'proxy';

export interface ProxyAddresses {
  /** The registry listener, which is where the CLI is to point. */
  listener: Address;
  /** Every address at which the proxy answers at this moment. */
  inUse: Address[];
  /** The real registries, in order of preference. */
  upstreams: string[];
}

export interface Outcome {
  /** One line for each change that was made, or that a dry run would make. */
  differences: string[];
  warnings: Problem[];
  problem?: Problem;
}

/** The two things in a CLI's list that we change: the URL of our entry, and the name of the default. */
interface ListState {
  url?: string;
  defaultName?: string;
}

/** Tests the connection even if nothing changes. After a failure or an interruption the list is put back. */
export async function connectCli(
  account: CliAccount,
  proxy: ProxyAddresses,
  dryRun: boolean,
  interruption: Promise<Error>,
): Promise<Outcome> {
  const before = await readState(account);
  const { url } = before;
  if (url && !belongsToProxy(url, proxy) && !(await mayBeFormerListener(url, proxy)))
    throw nameTaken(url, `to replace it, first run \`anka registry remove ${ENTRY}\``);
  const after = { url: pointsAt(url, proxy.listener) ? url : localUrl(proxy.listener), defaultName: ENTRY };
  const outcome = { differences: differencesBetween(before, after), warnings: [] };
  if (dryRun) return outcome;

  try {
    await writeState(account, before, after);
    await listTemplates(account, interruption);
    return outcome;
  } catch (error) {
    if (outcome.differences.length === 0) throw error;
    const { code, problem } = Problem.from(error);
    throw new Problem(code, `${problem}, ${await restore(account, before)}`);
  }
}

export async function disconnectCli(account: CliAccount, proxy: ProxyAddresses, dryRun: boolean): Promise<Outcome> {
  const registries = await listRegistries(account);
  const before = stateOf(registries);
  const isOurs = belongsToProxy(before.url, proxy);
  const kept = registries.filter(({ name }) => !(isOurs && name === ENTRY));
  const others = kept.filter(({ url }) => !pointsAt(url, proxy.listener));
  const next = kept.find(({ isDefault }) => isDefault) ?? (isOurs ? successorAmong(others, proxy) : undefined);
  const after = { url: isOurs ? undefined : before.url, defaultName: next?.name };

  const warnings: Problem[] = [];
  const remedy = howToChoose(others, proxy);
  if (before.url && !isOurs) warnings.push(nameTaken(before.url));
  if (isOurs && !next) warnings.push(new Problem('no-default', 'no registry could be made the default', remedy));
  if (next && pointsAt(next.url, proxy.listener))
    warnings.push(new Problem('connected', `the default is ${next.name}, which points at the proxy too`, remedy));

  try {
    if (!dryRun) await writeState(account, before, after);
    return { differences: differencesBetween(before, after), warnings };
  } catch (error) {
    // The steps that worked are not taken back, because the proxy may be about to go.
    const reached = await readState(account).catch(() => before);
    return { differences: differencesBetween(before, reached), warnings, problem: Problem.from(error) };
  }
}

/** The real registry, or else the only one that there is. */
function successorAmong(others: Registry[], { upstreams }: ProxyAddresses): Registry | undefined {
  const [real] = upstreams.flatMap((upstream) => others.filter(({ url }) => isSameUrl(upstream, url)));
  return real ?? (others.length === 1 ? others[0] : undefined);
}

function howToChoose(others: Registry[], { upstreams: [upstream = 'URL'] }: ProxyAddresses): string {
  if (others.length === 0) return `run \`anka registry add NAME ${upstream}\` and \`anka registry set NAME\``;
  return `run \`anka registry set NAME\` with one of ${others.map(({ name }) => name).join(', ')}`;
}

const nameTaken = (url: string, remedy?: string) =>
  new Problem('name-taken', `the entry named ${ENTRY} points at ${shownUrl(url)}, and is kept`, remedy);

const readState = async (account: CliAccount) => stateOf(await listRegistries(account));

const stateOf = (registries: Registry[]): ListState => ({
  url: registries.find(({ name }) => name === ENTRY)?.url,
  defaultName: registries.find(({ isDefault }) => isDefault)?.name,
});

/**
 * Anka does not say what `add` does with a name that exists, or which entry is the default after `add` or `remove`. So
 * a name is removed before it is added, the default is set last, and the list is read again after each step.
 */
async function writeState(account: CliAccount, from: ListState, wanted: ListState): Promise<void> {
  let state = from;
  const chooseDefault = async () => {
    if (!wanted.defaultName || wanted.defaultName === state.defaultName) return;
    await setDefault(account, wanted.defaultName);
    state = await readState(account);
  };

  // The default leaves our entry before that is removed, so that a failure cannot leave the CLI without one.
  if (wanted.defaultName !== ENTRY) await chooseDefault();
  if (!isSameUrl(state.url, wanted.url)) {
    if (state.url) await removeRegistry(account, ENTRY);
    if (wanted.url) await addRegistry(account, ENTRY, wanted.url);
    state = await readState(account);
  }
  await chooseDefault();
  if (differencesBetween(state, wanted).length > 0)
    throw new Problem('not-applied', 'the anka CLI accepted the change, but its list does not show it');
}

/** Returns the end of the sentence that reports the failure. */
async function restore(account: CliAccount, before: ListState): Promise<string> {
  try {
    await writeState(account, await readState(account), before);
    return 'so the change was taken back';
  } catch (error) {
    return `and the change could not be taken back (${messageOf(error)})`;
  }
}

/** No command unsets the default, so it makes no difference if `after` has none. */
function differencesBetween(before: ListState, after: ListState): string[] {
  const lines: string[] = [];
  if (!isSameUrl(before.url, after.url))
    lines.push(`entry ${ENTRY}: ${shownUrl(before.url)} -> ${shownUrl(after.url)}`);
  if (after.defaultName && after.defaultName !== before.defaultName)
    lines.push(`default: ${before.defaultName ?? '(none)'} -> ${after.defaultName}`);
  return lines;
}

/** A URL in the list can hold a password. */
export function shownUrl(url?: string): string {
  if (!url) return '(none)';
  return URL.parse(url)?.host && !url.includes('@') ? new URL(url).origin : 'another server';
}

export function pointsAt(url: string | undefined, listener: Address): boolean {
  const address = plainAddressIn(url);
  const usual = (host: string) => (isWildcard(host) || host === 'localhost' || host === '::1' ? '127.0.0.1' : host);
  return address?.port === listener.port && usual(address.host) === usual(listener.host);
}

const belongsToProxy = (url: string | undefined, { listener, inUse }: ProxyAddresses) =>
  [listener, ...inUse].some((own) => pointsAt(url, own));

/** An address of this machine at which nothing answers is taken for one that an earlier `connect` wrote. */
async function mayBeFormerListener(url: string, { upstreams }: ProxyAddresses): Promise<boolean> {
  const address = plainAddressIn(url);
  if (!address || isIP(address.host) === 0 || upstreams.some((upstream) => isSameUrl(upstream, url))) return false;
  return (await isOnThisMachine(address)) && !(await accepts(address));
}

/** A name is never looked up, because the proxy listens only on an IP address. */
export async function isOnThisMachine({ host }: Address): Promise<boolean> {
  return isLoopback(host) || (isIP(host) !== 0 && (await isOwnAddress(host)));
}

/** A slash at the end, or the case of the host, makes no difference. */
function isSameUrl(one?: string, other?: string): boolean {
  const bare = (url = '') => URL.parse(url)?.href.replace(/\/+$/, '') ?? url;
  return bare(one) === bare(other);
}

/** Undefined unless the URL is of the kind that the proxy has: HTTP, with no path. */
function plainAddressIn(text = ''): Address | undefined {
  const url = URL.parse(text);
  return url?.protocol === 'http:' && /^\/*$/.test(url.pathname) ? addressOf(url) : undefined;
}
