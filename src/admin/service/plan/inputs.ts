// What a command asks for, and what that means once its settings and its account have been read.
import { parseKeyFile } from '../../../shared/auth/private-key.ts';
import type { Layout } from '../../../shared/installation/layout.ts';
import { serviceAccountOf } from '../../../shared/installation/service-account.ts';
import { type Account, findAccount } from '../../../shared/os/accounts.ts';
import { entryAt, readTree, type Tree } from '../../../shared/os/files.ts';
import { isWritableByServiceAccount } from '../../../shared/os/rights.ts';
import { SYSTEM_PATH } from '../../../shared/os/tools.ts';
import { Problem } from '../../../shared/problem.ts';
import { KEY_PREFIXES, keySources, NAMES, type Name } from '../../../shared/settings/definitions.ts';
import { environment } from '../../../shared/settings/environment.ts';
import { loadSettings, type Settings } from '../../../shared/settings/settings.ts';
import { editSettingsFile } from '../../../shared/settings/settings-editor.ts';
import { SettingsError } from '../../../shared/settings/settings-error.ts';
import { type ReadFile, SettingsReader, type Sources } from '../../../shared/settings/sources.ts';
import { hashOf, isTemporary } from '../installed/undo.ts';
import type { SessionType } from '../launchd/plist.ts';

/**
 * The modes `reload` and `restart` reload or restart the service even if nothing differs. `install` and `edit` do only
 * what the change needs, and `edit` leaves a stopped service stopped. `install, no start` never touches the service.
 */
type Mode = 'install' | 'install, no start' | 'edit' | 'reload' | 'restart';

export interface Request {
  mode: Mode;
  sources: Sources;
  /** Names whose lines in the installed file have no effect, and are to go. */
  strayNames?: string[];
  /** A name that is no setting is an error, and not a warning. */
  isStrict?: boolean;
  /** Without these, the installation keeps what it has. */
  makesLinks?: boolean;
  runAs?: string;
  sessionType?: SessionType;
  /** For `rotate`: the keys that it replaces, and how a refusal begins once the new one is stored. */
  replacedKeyIds?: string[];
  refusalLead?: string;
  /** The key is not registered yet, as in a dry run of `rotate`, so no trial can be made. */
  isUntriable?: boolean;
}

export interface Inputs extends Request {
  layout: Layout;
  settings: Settings;
  /** The installed settings file alone. */
  installed: SettingsReader;
  /** The names whose lines in that file the command sets or removes. */
  editedNames: string[];
  ownership: Ownership;
  /** The command installs its own program. */
  isInstall: boolean;
}

interface Ownership {
  /** The daemon's account before and after the change. Undefined for root, and for an agent. */
  present?: Account;
  account?: Account;
  /** The user id that the service will have, as a daemon or as an agent. */
  uid?: number;
  /** Set if the private folder has to be made: for the first time, or for another account. It holds what is taken along. */
  newPrivateFolder?: Tree;
  /** Of the private folder, when that was read. */
  privateHash?: string;
  /** What is in that folder, but cannot be handed over. */
  leftOut: string[];
}

/** The service never sees this shell's environment, so neither does a change to it, nor a key command in its trial. */
export function installedSources({ kind, settings }: Layout): Sources {
  const commandEnv = { PATH: SYSTEM_PATH, HOME: kind === 'agent' ? environment.HOME : undefined };
  return { file: settings, env: {}, commandEnv };
}

export async function readInputs(layout: Layout, request: Request): Promise<Inputs> {
  const { mode, sources, strayNames = [], runAs } = request;
  const isInstall = mode === 'install' || mode === 'install, no start';
  const installed = new SettingsReader({ env: {}, file: entryAt(layout.settings) ? layout.settings : undefined });
  const editedNames = [...NAMES.filter((name) => sources.flags?.[name]), ...(sources.without ?? []), ...strayNames];
  const { commandEnv } = installedSources(layout);
  const needsMending = sources.file === layout.settings && installed.errors.length > 0;
  const mended = needsMending ? withoutLines(editedNames, installed, layout, isInstall) : [];
  const inMemory = new Map([...(sources.inMemory ?? []), ...mended]);
  const settings = await loadWithKeysOwnId({ ...sources, inMemory, commandEnv });
  const ownership = await readOwnership(layout, runAs);
  return {
    ...request,
    sources: { ...sources, inMemory },
    layout,
    settings,
    installed,
    editedNames,
    ownership,
    isInstall,
  };
}

/** A stored id belongs to the stored key. So it is dropped if a flag gives another key that has an `Id:` line. */
function loadWithKeysOwnId(sources: Sources): Promise<Settings> {
  const reader = new SettingsReader({ flags: sources.flags, env: {}, inMemory: sources.inMemory });
  const inMemory = new Map(sources.inMemory);
  const without = [...(sources.without ?? [])];
  for (const prefix of KEY_PREFIXES) {
    const [fileSetting, stringSetting] = keySources(prefix);
    const { [fileSetting]: path, [stringSetting]: text = '' } = reader.values;
    const key = path ? reader.file(fileSetting, parseKeyFile) : reader.check('', () => parseKeyFile(Buffer.from(text)));
    if (key?.id) without.push(`${prefix}_ID`);
    // A pipe, as from `<(command)`, can be read only once.
    const file = reader.files[fileSetting];
    if (path && file) inMemory.set(path, file);
  }
  return loadSettings({ ...sources, inMemory, without });
}

/** The lines that a command replaces are not read, so it can mend any mistake in them. Throws if another one is left. */
function withoutLines(
  names: string[],
  installed: SettingsReader,
  layout: Layout,
  isInstall: boolean,
): Map<string, ReadFile> {
  const { settingsFile, errors, cautions } = installed;
  if (!settingsFile) throw new SettingsError(errors, cautions);
  const bytes = editSettingsFile(settingsFile.bytes, new Map(names.map((name) => [name, undefined])));
  const inMemory = new Map([[layout.settings, { ...settingsFile, bytes }]]);
  if (new SettingsReader({ env: {}, file: layout.settings, inMemory }).errors.length === 0) return inMemory;

  // The errors of the file on disk are shown, because theirs are the line numbers that an editor will find.
  const unmended = errors.filter(({ problem }) => !names.some((name) => problem.startsWith(`${name} `)));
  // Before an upgrade, `config set` is refused.
  const command = isInstall ? 'install --set' : 'config set';
  const remedy = `edit ${layout.settings}, or mend all names in one \`${command}\`: NAME=value replaces its lines, and NAME= removes them`;
  throw new SettingsError([...unmended, new Problem('invalid', 'nothing was changed', remedy)], cautions);
}

async function readOwnership(layout: Layout, runAs: string | undefined): Promise<Ownership> {
  const isDaemon = layout.kind === 'daemon';
  const present = isDaemon ? await serviceAccountOf(layout) : undefined;
  const account = runAs === undefined ? present : await lookUpAccount(runAs);
  const uid = isDaemon ? (account?.uid ?? 0) : process.geteuid?.();
  const owner = entryAt(layout.privateDir)?.uid;
  const staysWithOwner = owner !== undefined && (!isDaemon || owner === uid);
  if (staysWithOwner) return { present, account, uid, leftOut: [] };

  const { tree, leftOut } = readTree(layout.privateDir);
  // The old account may have written a temporary file, which a later change could rename into place.
  const newPrivateFolder: Tree = new Map([...tree].filter(([name]) => !name.split('/').some(isTemporary)));
  return { present, account, uid, newPrivateFolder, privateHash: hashOf(layout.privateDir), leftOut };
}

/** Undefined for root. */
async function lookUpAccount(name: string): Promise<Account | undefined> {
  const account = await findAccount(name);
  if (!account)
    throw new SettingsError([new Problem('invalid', `--run-as: there is no account named ${name}`, 'create it first')]);
  return account.uid === 0 ? undefined : account;
}

/** True if the setting comes from a file that the service's account can write. */
export function isChosenByServiceAccount(name: Name, { sources, settings }: Inputs): boolean {
  return settings.origins[name] === 'file' && sources.file !== undefined && isWritableByServiceAccount(sources.file);
}
