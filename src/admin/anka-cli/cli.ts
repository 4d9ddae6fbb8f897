// What we ask of Anka's own CLI. Its versions spell some commands differently, so each spelling is tried in turn.
import { SECOND } from '../../shared/limits.ts';
import { parseObject } from '../../shared/net/envelope.ts';
import { Problem } from '../../shared/problem.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import type { CliAccount } from './accounts.ts';
import { type Launch, launcherFor } from './launch.ts';
import { parseRegistries, type Registry } from './registries.ts';

/** For the commands that only read or write the CLI's own file. */
const LOCAL_MS = 5 * SECOND;
/** A registry with many templates takes a while to list them. */
const LIST_TEMPLATES_MS = 15 * SECOND;

const MOST_MESSAGE_CHARACTERS = 300;

const AS_JSON = '--machine-readable';

interface Reply {
  isOk: boolean;
  output: string;
  json?: Record<string, unknown>;
  /** What the CLI said, on one line. */
  message: string;
}

export class AnkaCli {
  readonly #launch: Launch;

  /** Throws if there is no CLI that this account may run. */
  constructor(account: CliAccount) {
    this.#launch = launcherFor(account);
  }

  async registries(): Promise<Registry[]> {
    const replies: Reply[] = [];
    // The second is the spelling from 3.9.0 on.
    for (const spelling of ['list-repos', '--list']) {
      const reply = await this.#ask([AS_JSON, 'registry', spelling]);
      const registries = registriesIn(reply);
      if (registries) return this.#withDefault(registries);
      replies.push(reply);
    }
    if (replies.some(({ isOk }) => isOk))
      throw new Problem('unknown-form', "the anka CLI's list of registries has a form that is not known");
    throw new Problem('cli-failed', `the anka CLI could not list its registries (${complaintsIn(replies)})`);
  }

  /** `-f` skips a test of the URL, which a registry that needs a login may fail. Old versions lack that flag. */
  add(name: string, url: string): Promise<void> {
    return this.#change(['add', '-f', name, url], ['add', name, url]);
  }

  setDefault(name: string): Promise<void> {
    return this.#change(['set', '-f', name], ['set', name]);
  }

  remove(name: string): Promise<void> {
    return this.#change(['remove', name], ['delete', name]);
  }

  /** Throws unless the default registry answers before an interruption. */
  async listTemplates(interruption: Promise<Error>): Promise<void> {
    const listing = this.#ask([AS_JSON, 'registry', 'list'], LIST_TEMPLATES_MS);
    const ending = await Promise.race([interruption, listing]).catch(Problem.from);
    if (ending instanceof Error || !ending.isOk)
      throw new Problem('list-failed', `\`anka registry list\` failed through the proxy (${ending.message})`);
  }

  /** Nothing says that the list of 3.9.0 still marks the default. That version names it when asked. */
  async #withDefault(registries: Registry[]): Promise<Registry[]> {
    const isMarked = registries.some(({ isDefault }) => isDefault !== undefined);
    if (isMarked || registries.length === 0) return registries;
    const reply = await this.#ask(['registry', '--default']);
    const named = registries.find(({ name }) => reply.isOk && name === reply.output.trim());
    // A default that we mistook for none could not be put back.
    if (!named && !saysNoDefault(reply))
      throw new Problem(
        'unknown-form',
        `the anka CLI names its default in a form that is not known (${reply.message})`,
      );
    return registries.map((registry) => ({ ...registry, isDefault: registry === named }));
  }

  async #change(...spellings: string[][]): Promise<void> {
    const replies: Reply[] = [];
    for (const args of spellings) {
      const reply = await this.#ask(['registry', ...args]);
      if (reply.isOk) return;
      replies.push(reply);
    }
    const command = spellings[0]?.[0];
    throw new Problem('cli-failed', `\`anka registry ${command}\` failed (${complaintsIn(replies)})`);
  }

  async #ask(args: string[], timeoutMs = LOCAL_MS): Promise<Reply> {
    const { status, output, errors } = await this.#launch(args, timeoutMs);
    // A notice may come before the JSON.
    const json = parseObject(output.slice(output.search(/^\{/m)));
    const isOk = status === 0 && (json?.status ?? 'OK') === 'OK';
    const said = String(json?.message || (isOk ? output : errors || output) || `exit code ${status}`);
    const message = hideSecrets(said).trim().replace(/\s+/g, ' ').slice(0, MOST_MESSAGE_CHARACTERS);
    return { isOk, output, json, message };
  }
}

function registriesIn({ isOk, json, message }: Reply): Registry[] | undefined {
  // A pull says this with an empty list, and so may the listing.
  if (/no registr(y|ies) configured/i.test(message)) return [];
  return isOk && json?.status === 'OK' ? parseRegistries(json) : undefined;
}

function saysNoDefault({ isOk, output, message }: Reply): boolean {
  return (isOk && output.trim() === '') || /\bno (default|registr)/i.test(message);
}

/** Only one spelling's complaint is about the real cause, and we cannot tell which, so each is quoted. */
const complaintsIn = (replies: Reply[]) => [...new Set(replies.map(({ message }) => message))].join(' / ');
