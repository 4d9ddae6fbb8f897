// The commands of Anka's own CLI that we use. Its versions differ, so each spelling of a command is tried in turn.
import { SECOND } from '../../shared/limits.ts';
import { isObject, parseObject } from '../../shared/net/envelope.ts';
import { Problem } from '../../shared/problem.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import type { CliAccount } from './accounts.ts';
import { runAnka } from './launch.ts';

/** For the commands that only read or write the CLI's own file. */
const LOCAL_MS = 5 * SECOND;
/** A registry with many templates takes a while to list them. */
const LIST_TEMPLATES_MS = 15 * SECOND;
const MOST_MESSAGE_CHARACTERS = 300;

/** An entry of the CLI's list. */
export interface Registry {
  name: string;
  url: string;
  isDefault?: boolean;
}

interface Reply {
  isOk: boolean;
  output: string;
  json?: Record<string, unknown>;
  /** What the CLI said, on one line. */
  message: string;
}

export async function listRegistries(account: CliAccount): Promise<Registry[]> {
  const replies: Reply[] = [];
  // The second is the spelling from 3.9.0 on.
  for (const spelling of ['list-repos', '--list']) {
    const reply = await ask(account, ['--machine-readable', 'registry', spelling]);
    const registries = parseRegistries(reply);
    if (registries) return markDefault(account, registries);
    replies.push(reply);
  }
  if (replies.some(({ isOk }) => isOk))
    throw new Problem('unknown-form', "the anka CLI's list of registries has a form that is not known");
  throw new Problem('cli-failed', `the anka CLI could not list its registries (${messagesIn(replies)})`);
}

/** `-f` skips a test of the URL, which a registry that needs a login may fail. Old versions lack that flag. */
export const addRegistry = (account: CliAccount, name: string, url: string): Promise<void> =>
  change(account, ['add', '-f', name, url], ['add', name, url]);

export const setDefault = (account: CliAccount, name: string): Promise<void> =>
  change(account, ['set', '-f', name], ['set', name]);

export const removeRegistry = (account: CliAccount, name: string): Promise<void> =>
  change(account, ['remove', name], ['delete', name]);

/** Throws unless the default registry answers before an interruption. */
export async function listTemplates(account: CliAccount, interruption: Promise<Error>): Promise<void> {
  const listing = ask(account, ['--machine-readable', 'registry', 'list'], LIST_TEMPLATES_MS);
  const result = await Promise.race([interruption, listing]).catch(Problem.from);
  if (result instanceof Error || !result.isOk)
    throw new Problem('list-failed', `\`anka registry list\` failed through the proxy (${result.message})`);
}

async function change(account: CliAccount, ...spellings: string[][]): Promise<void> {
  const replies: Reply[] = [];
  for (const args of spellings) {
    const reply = await ask(account, ['registry', ...args]);
    if (reply.isOk) return;
    replies.push(reply);
  }
  throw new Problem('cli-failed', `\`anka registry ${spellings[0]?.[0]}\` failed (${messagesIn(replies)})`);
}

async function ask(account: CliAccount, args: string[], timeoutMs = LOCAL_MS): Promise<Reply> {
  const { status, output, errors } = await runAnka(account, args, timeoutMs);
  // A notice may come before the JSON.
  const json = parseObject(output.slice(output.search(/^\{/m)));
  const isOk = status === 0 && (json?.status ?? 'OK') === 'OK';
  const said = String(json?.message || (isOk ? output : errors || output) || `exit code ${status}`);
  const message = hideSecrets(said).trim().replace(/\s+/g, ' ').slice(0, MOST_MESSAGE_CHARACTERS);
  return { isOk, output, json, message };
}

/** We cannot tell which spelling failed for the real cause, so each message is quoted. */
const messagesIn = (replies: Reply[]) => [...new Set(replies.map(({ message }) => message))].join(' / ');

/** Undefined if the listing failed, or has a form that is not known. */
function parseRegistries({ isOk, json, message }: Reply): Registry[] | undefined {
  // A pull says this when the list is empty, and so may the listing.
  if (/no registr(y|ies) configured/i.test(message)) return [];
  if (!isOk || json?.status !== 'OK') return undefined;
  // A reply without a body lists nothing, unless it has a list somewhere else.
  const body = json.body ?? (Object.values(json).some((value) => value instanceof Object) ? undefined : []);
  if (!(body instanceof Object)) return undefined;
  // Old versions print an object, with each entry under its name.
  const registries = Object.entries(body).map(([key, entry]) => parseEntry(entry, Array.isArray(body) ? '' : key));
  return registries.every((registry) => registry !== undefined) ? registries : undefined;
}

function parseEntry(entry: unknown, key: string): Registry | undefined {
  if (!isObject(entry)) return undefined;
  const { scheme, host, port } = entry;
  const name = key || entry.name;
  const url = entry.url ?? (scheme && host && port && `${scheme}://${host}:${port}`);
  if (typeof name !== 'string' || typeof url !== 'string') return undefined;
  return { name, url, isDefault: typeof entry.default === 'boolean' ? entry.default : undefined };
}

/** The list of 3.9.0 may not mark the default, but that version names it when asked. */
async function markDefault(account: CliAccount, registries: Registry[]): Promise<Registry[]> {
  if (registries.length === 0 || registries.some(({ isDefault }) => isDefault !== undefined)) return registries;
  const { isOk, output, message } = await ask(account, ['registry', '--default']);
  const named = registries.find(({ name }) => isOk && name === output.trim());
  const hasNone = (isOk && output.trim() === '') || /\bno (default|registr)/i.test(message);
  // A default that we mistook for none could not be put back.
  if (!named && !hasNone)
    throw new Problem('unknown-form', `the anka CLI names its default in a form that is not known (${message})`);
  return registries.map((registry) => ({ ...registry, isDefault: registry === named }));
}
