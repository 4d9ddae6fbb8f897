// Connects one account's CLI to the proxy, or disconnects it. Each is a plan, from how the list is to how it should be.
import { messageOf } from '../../shared/failure.ts';
import { localUrl } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import type { AnkaCli } from './cli.ts';
import { belongsToProxy, ENTRY, isSameUrl, looksLeftBehind, type ProxyAddresses, pointsAt } from './proxy-entry.ts';
import { defaultOf, type Registry, shownUrl } from './registries.ts';

/** The two things in a CLI's list that we change. */
export interface ListState {
  /** Of the entry named `proxy`, if there is one. */
  url?: string;
  /** Undefined if there is no default, or none to choose. */
  defaultName?: string;
}

export interface ListPlan {
  before: ListState;
  after: ListState;
  warnings: Problem[];
}

const entryIn = (registries: Registry[]) => registries.find(({ name }) => name === ENTRY);

function stateOf(registries: Registry[]): ListState {
  return { url: entryIn(registries)?.url, defaultName: defaultOf(registries)?.name };
}

export const readState = async (cli: AnkaCli): Promise<ListState> => stateOf(await cli.registries());

export async function planConnect(registries: Registry[], proxy: ProxyAddresses): Promise<ListPlan> {
  const entry = entryIn(registries);
  if (entry && !belongsToProxy(entry, proxy) && !(await looksLeftBehind(entry, proxy))) {
    const remedy = `to replace it, first run \`anka registry remove ${ENTRY}\``;
    throw new Problem('name-taken', `the entry named ${ENTRY} points at ${shownUrl(entry.url)}, and is kept`, remedy);
  }
  const url = entry && pointsAt(entry, proxy.listener) ? entry.url : localUrl(proxy.listener);
  return { before: stateOf(registries), after: { url, defaultName: ENTRY }, warnings: [] };
}

export function planDisconnect(registries: Registry[], proxy: ProxyAddresses): ListPlan {
  const before = stateOf(registries);
  const entry = entryIn(registries);
  const isOurs = entry !== undefined && belongsToProxy(entry, proxy);
  const kept = registries.filter((registry) => !(isOurs && registry === entry));
  const others = kept.filter((registry) => !pointsAt(registry, proxy.listener));
  const next = defaultOf(kept) ?? (isOurs ? successorAmong(others, proxy) : undefined);

  const warnings: Problem[] = [];
  if (entry && !isOurs)
    warnings.push(new Problem('name-taken', `the entry named ${ENTRY} points at ${shownUrl(entry.url)}, and is kept`));
  if (next && pointsAt(next, proxy.listener)) {
    const problem = `the default registry is ${next.name}, which points at the proxy too`;
    warnings.push(new Problem('still-connected', problem, howToChoose(others, proxy)));
  }
  if (isOurs && !next)
    warnings.push(new Problem('no-default', 'no registry could be made the default', howToChoose(others, proxy)));
  return { before, after: { url: isOurs ? undefined : before.url, defaultName: next?.name }, warnings };
}

/** The real registry, or else the only one that there is. */
function successorAmong(others: Registry[], { upstreams }: ProxyAddresses): Registry | undefined {
  const [real] = upstreams.flatMap((upstream) => others.filter((other) => isSameUrl(upstream, other.url)));
  return real ?? (others.length === 1 ? others[0] : undefined);
}

function howToChoose(others: Registry[], { upstreams: [upstream = 'URL'] }: ProxyAddresses): string {
  if (others.length === 0) return `run \`anka registry add NAME ${upstream}\` and \`anka registry set NAME\``;
  return `run \`anka registry set NAME\` with one of ${others.map(({ name }) => name).join(', ')}`;
}

const changesAnything = ({ before, after }: ListPlan): boolean =>
  before.url !== after.url || before.defaultName !== after.defaultName;

/** Proves the connection even if nothing changes. After a failure or an interruption the list is put back as it was. */
export async function applyConnect(cli: AnkaCli, plan: ListPlan, interruption: Promise<Error>): Promise<void> {
  if (!changesAnything(plan)) return cli.listTemplates(interruption);
  try {
    await bringTo(cli, plan.after);
    await cli.listTemplates(interruption);
  } catch (error) {
    const { code, problem } = Problem.from(error);
    const outcome = await bringTo(cli, plan.before).then(
      () => 'so the change was taken back',
      (undoError: unknown) => `and the change could not be taken back (${messageOf(undoError)})`,
    );
    throw new Problem(code, `${problem}, ${outcome}`);
  }
}

export async function applyDisconnect(cli: AnkaCli, plan: ListPlan): Promise<void> {
  if (changesAnything(plan)) await bringTo(cli, plan.after);
}

/**
 * Anka does not say what `add` does with a name that exists, or which entry is the default after `add` or `remove`. So
 * a name is removed before it is added, the default is set last, and the list is read again after each step.
 */
async function bringTo(cli: AnkaCli, wanted: ListState): Promise<void> {
  let state = await readState(cli);
  const chooseDefault = async () => {
    if (!wanted.defaultName || hasDefault(state, wanted)) return;
    await cli.setDefault(wanted.defaultName);
    state = await readState(cli);
  };

  // The default leaves our entry before that is removed, so that a failure cannot leave the CLI without one.
  if (wanted.defaultName !== ENTRY) await chooseDefault();
  if (!hasEntry(state, wanted)) {
    if (state.url) await cli.remove(ENTRY);
    if (wanted.url) await cli.add(ENTRY, wanted.url);
    state = await readState(cli);
  }
  await chooseDefault();
  if (!hasEntry(state, wanted) || !hasDefault(state, wanted))
    throw new Problem('not-applied', 'the anka CLI accepted the change, but its list does not show it');
}

function hasEntry({ url }: ListState, wanted: ListState): boolean {
  return url && wanted.url ? isSameUrl(url, wanted.url) : url === wanted.url;
}

const hasDefault = ({ defaultName }: ListState, wanted: ListState) =>
  wanted.defaultName === undefined || defaultName === wanted.defaultName;
