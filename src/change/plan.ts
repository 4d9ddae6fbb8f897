import { join } from 'node:path';
import { definitionOf, INPUT_FILES, masked, NAMES, type Name, type Values } from '../config/definitions.ts';
import type { Layout, Notice } from '../config/layout.ts';
import { serviceAccountOf } from '../config/service-account.ts';
import { LISTEN_SETTING, listenersOf, loadSettings, type Settings } from '../config/settings.ts';
import { SettingsError, SettingsReader, type Sources } from '../config/sources.ts';
import { checkGrants, whyGrantsCannotHold } from '../gate/accounts.ts';
import { buildPlist, type SessionType, sessionTypesIn, withExitTimeout } from '../launchd/plist.ts';
import { installedProgram, type Program, planProgram, writableByOthers } from '../launchd/program.ts';
import type { RunningService } from '../launchd/service.ts';
import { hostAndPort } from '../net/addresses.ts';
import type { Health } from '../ops/health.ts';
import { type Account, findAccount } from '../system/accounts.ts';
import { entryAt, holds, readText, readTree, type Tree } from '../system/files.ts';
import { isWithinReach } from '../system/rights.ts';
import { SYSTEM_PATH } from '../system/tools.ts';
import { VERSION } from '../version.ts';
import { type Stored, storeSettings } from './stored-settings.ts';

export interface RequestedChange {
  layout: Layout;
  sources: Sources;
  /** To be installed. Without one, the installed program stays. */
  program?: Program;
  /** Without one, the installed account stays. */
  runAs?: string;
  sessionType?: SessionType;
}

/** Everything that a change would write. Making a plan changes nothing. */
export interface Plan extends Stored {
  layout: Layout;
  settings: Settings;
  installed: SettingsReader;
  isInstall: boolean;
  /** Unless the same is installed already. */
  program?: Tree;
  plist?: string;
  notice: string;
  logFile: string;
  /** The service's account has not chosen the log, so root may make its folder. */
  isLogStated: boolean;
  /** The daemon's, unless that is root. */
  account?: Account;
  /** Set if the private folder is new, or goes to another account. */
  handedOver?: Tree;
  /** One line for each difference from what is installed. */
  differences: string[];
  /** Files in the private folder that no setting will name any more. */
  unused: string[];
  warnings: string[];
}

export async function planChange(requested: RequestedChange, running?: RunningService): Promise<Plan> {
  const { layout, sources, program, runAs, sessionType } = requested;
  const hasSettings = entryAt(layout.settings) !== undefined;
  const installed = new SettingsReader({ env: {}, file: hasSettings ? layout.settings : undefined });
  // A key command is tried with no more than launchd will give it.
  const commandEnv = { PATH: SYSTEM_PATH, HOME: layout.kind === 'agent' ? sources.env.HOME : undefined };
  const settings = await loadSettings({ ...sources, commandEnv });
  const isInstalled = (name: Name) => sources.file === layout.settings && settings.origins[name] === 'file';
  const isFileTheServices = sources.file !== undefined && isWithinReach(sources.file);
  const isTheServices = (name: Name) => isFileTheServices && settings.origins[name] === 'file';

  const present = layout.kind === 'daemon' ? await serviceAccountOf(layout) : undefined;
  const account = runAs === undefined ? present : await lookUpAccount(runAs);
  const owner = entryAt(layout.secrets)?.uid;
  const isHandedOver = owner === undefined || (layout.kind === 'daemon' && owner !== (account?.uid ?? 0));
  const { tree, leftOut } = isHandedOver ? readTree(layout.secrets) : { tree: undefined, leftOut: [] };
  const uid = layout.kind === 'daemon' ? (account?.uid ?? 0) : process.geteuid?.();
  const oldProgram = installedProgram(layout);
  const newNames = NAMES.filter((name) => settings.values[name] && settings.values[name] !== installed.values[name]);
  const isNewGuard = isHandedOver || newNames.some((name) => name.endsWith('_ACCOUNTS'));
  const problems = [
    ...(isNewGuard ? await whyGrantsCannotHold(settings, uid) : []),
    ...(program ? [] : newNames.filter((name) => oldProgram?.knows(name) === false)).map(
      (name) =>
        `${name} would be ignored by version ${oldProgram?.version}, which is installed; upgrade it with \`install\` first`,
    ),
    ...unreadable(sources, settings),
    ...listenersOf(settings).flatMap(([name, { port }]) =>
      port ? [] : `${LISTEN_SETTING[name]} needs a fixed port in a service`,
    ),
    ...leftOut.map((path) => `${path} cannot be handed to another account; move it out of that folder`),
    ...(present && present.uid !== account?.uid ? choicesOf(present, settings, layout, isTheServices) : []),
  ];
  if (problems.length > 0) throw new SettingsError(problems, settings.warnings);

  const stored = await storeSettings(settings, {
    layout,
    installed,
    isInstalled,
    handedOver: tree,
    isInstall: program !== undefined,
  });
  const logFile = settings.logFile ?? layout.logFile;
  const [opsListen, former] = [settings.listen.ops, running?.ops ?? settings.listen.ops].map(hostAndPort);
  const notice: Notice = {
    opsListen,
    formerOpsListen: former === opsListen ? undefined : former,
    logFile,
    runAs: account?.name,
  };
  const code = program && planProgram(program, layout);
  const isSameProgram = [...(code?.tree ?? [])].every(([name, { read }]) =>
    holds(join(layout.program, name), read?.() ?? ''),
  );
  const oldPlist = readText(layout.plist) || undefined;
  const weakSpot =
    code && layout.kind === 'daemon' && !account && [code.node, layout.program].map(writableByOthers).find(Boolean);
  const asked = (name: Name) => sources.without?.includes(name) || sources.file === layout.settings;
  return {
    ...stored,
    layout,
    settings,
    installed,
    isInstall: program !== undefined,
    program: isSameProgram ? undefined : code?.tree,
    plist: code
      ? buildPlist({
          layout,
          node: code.node,
          drainMs: settings.drainMs,
          runAs: account?.name,
          sessionType: sessionType ?? sessionTypesIn(oldPlist ?? '')[0],
        })
      : oldPlist &&
        (installed.get('ANKA_PROXY_DRAIN_TIMEOUT') === settings.drainMs
          ? oldPlist
          : withExitTimeout(oldPlist, settings.drainMs)),
    notice: `${JSON.stringify(notice, null, 2)}\n`,
    logFile,
    isLogStated: !isTheServices('ANKA_PROXY_LOG_FILE'),
    account,
    handedOver: tree,
    differences: [
      ...(oldProgram && !isSameProgram ? [`version: ${oldProgram.version} -> ${VERSION}`] : []),
      ...(hasSettings && present?.uid !== account?.uid
        ? [`account: ${present?.name ?? 'root'} -> ${account?.name ?? 'root'}`]
        : []),
      ...differences(installed, stored.values, settings, running?.health),
    ],
    unused: unusedFiles(layout, installed.values, stored.values),
    warnings: [
      ...settings.warnings,
      ...NAMES.filter((name) => installed.values[name] && !stored.values[name] && !asked(name)).map(
        (name) => `${name} is dropped, as ${sources.file} lacks it; it was ${installed.displayed(name)}`,
      ),
      ...(await checkGrants(settings, uid)),
      ...(code?.warnings ?? []),
      ...(weakSpot
        ? [`root would run code that another account can replace (${weakSpot}); install from a bundle, or use --run-as`]
        : []),
    ],
  };
}

/** Also a file that is named but not used has to be one that may be read. */
function unreadable(sources: Sources, { values, files }: Settings): string[] {
  const unread = INPUT_FILES.filter((name) => values[name] && !files[name]);
  const reader = unread.length > 0 ? new SettingsReader(sources) : undefined;
  for (const name of unread) reader?.file(name, () => {});
  return [...(reader?.problems ?? [])];
}

/** Undefined for root. */
async function lookUpAccount(name: string): Promise<Account | undefined> {
  const account = await findAccount(name);
  if (!account) throw new SettingsError([`--run-as: there is no account named ${name}; create it first`]);
  return account.uid === 0 ? undefined : account;
}

/** What one account has written must not be run or written to by the next, unless the operator says so. */
function choicesOf(
  { name: account }: Account,
  { values }: Settings,
  layout: Layout,
  isTheServices: (name: Name) => boolean,
): string[] {
  const isChoice = (name: Name) =>
    name.endsWith('_COMMAND') || (name === 'ANKA_PROXY_LOG_FILE' && values[name] !== layout.logFile);
  return NAMES.filter((name) => isTheServices(name) && isChoice(name)).map(
    (name) =>
      `${name} may have been written by ${account}, so another account does not inherit it; check it, and state it with --set`,
  );
}

/** A first installation names only what it takes from the shell without having been asked to. */
function differences(before: SettingsReader, after: Values, { origins, values }: Settings, health?: Health): string[] {
  const secrets = NAMES.flatMap((name) => (definitionOf(name).isSecret && values[name]) || []);
  // What is being replaced may be a secret that was pasted in the wrong place.
  const isDoubtful = (name: Name, old: string) =>
    secrets.some((secret) => old.includes(secret)) ||
    (name.endsWith('_KEY_ID') && !health?.upstreams.some(({ keyId, credential }) => credential && keyId === old));
  return NAMES.filter((name) => before.values[name] !== after[name]).flatMap((name) => {
    const { isBorrowed, default: fallback } = definitionOf(name);
    const [old, unset] = [before.values[name], fallback ? `${fallback} (default)` : '(unset)'];
    const to = after[name] ? masked(name, after[name]) : unset;
    if (isBorrowed && origins[name] === 'environment') return `${name}: ${to}, carried over from this shell`;
    const from = old && isDoubtful(name, old) ? '(hidden)' : (before.displayed(name) ?? unset);
    return before.settingsFile ? `${name}: ${from} -> ${to}` : [];
  });
}

function unusedFiles({ secrets }: Layout, before: Values, after: Values): string[] {
  const named = (values: Values) => INPUT_FILES.flatMap((name) => values[name] ?? []);
  const isGone = (path: string) => path.startsWith(`${secrets}/`) && !named(after).includes(path);
  return [...new Set(named(before))].filter((path) => isGone(path) && entryAt(path));
}
