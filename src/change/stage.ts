import { chmodSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { formatSettingsFile } from '../config/settings-file.ts';
import { logFile } from '../ops/log-file.ts';
import {
  contents,
  entryAt,
  holds,
  makeFolders,
  makeLink,
  readText,
  readTree,
  remove,
  type Tree,
  writeExactly,
  writeTree,
} from '../system/files.ts';
import { asService, forOperator } from '../system/rights.ts';
import { VERSION } from '../version.ts';
import { bridgeFolder, toBridge } from './bridge.ts';
import type { Plan } from './plan.ts';
import { Switchover } from './switchover.ts';

/** Writes all that the plan needs, but changes nothing that the service uses. */
export function stage(plan: Plan): Switchover {
  const { layout, installed, plist, handedOver, account } = plan;
  // The plan may be half an hour old.
  if (entryAt(layout.settings) && !holds(layout.settings, installed.settingsFile?.bytes ?? ''))
    throw new Error(`${layout.settings} was edited meanwhile; run the command again`);

  const switchover = new Switchover();
  const replaceFile = (path: string, mode: number, bytes: Buffer | string) => {
    const entry = entryAt(path);
    const isRight = holds(path, bytes) && (entry?.isSymbolicLink() || ((entry?.mode ?? 0) & 0o777) === mode);
    if (!isRight) switchover.replace(path, (staged) => writeExactly(staged, contents(mode, bytes)));
  };
  const copies = [...plan.copies].map(([name, bytes]) => [name, contents(0o600, bytes)] as const);
  const secrets: Tree | undefined =
    handedOver && new Map([...handedOver, ...copies, ['settings.env', contents(0o600, plan.text)]]);

  const program = plan.program && writeProgram(plan, plan.program);
  const bridge = plist && writeBridge(plan, plist, program, secrets);
  if (bridge) replaceFile(layout.plist, 0o644, bridge);
  if (program) switchover.replace(layout.program, (staged) => makeLink(staged, relative(layout.home, program)));
  stageLog(plan, switchover);
  replaceFile(layout.notice, 0o644, plan.notice);
  if (secrets) {
    switchover.replace(layout.secrets, (staged) => writeTree(staged, 0o700, secrets, account));
  } else {
    forOperator(layout.secrets, () => chmodSync(layout.secrets, 0o700));
    for (const [name, file] of copies)
      if (!entryAt(join(layout.secrets, name))) writeExactly(join(layout.secrets, name), file);
    replaceFile(layout.settings, 0o600, plan.text);
  }
  if (bridge) switchover.replaceAgain(layout.plist, 0o644, bridge, plist);
  else if (plist) replaceFile(layout.plist, 0o644, plist);
  return switchover;
}

/** Returns its folder, which never changes again. */
function writeProgram({ layout }: Plan, tree: Tree): string {
  let folder = join(layout.programs, VERSION);
  for (let number = 2; entryAt(folder); number++) folder = join(layout.programs, `${VERSION}-${number}`);
  writeTree(folder, 0o755, tree);
  return folder;
}

/** Returns the bridge's plist, if one is needed. */
function writeBridge(
  { layout, values, account }: Plan,
  plist: string,
  program?: string,
  secrets?: Tree,
): string | undefined {
  const oldPlist = readText(layout.plist);
  const nodeIn = (text: string) => /<array>\s*<string>([^<]*)/.exec(text)?.[1];
  const isInOneStep = entryAt(layout.program)?.isSymbolicLink() && nodeIn(oldPlist) === nodeIn(plist);
  if (!oldPlist || !(secrets || (program && !isInOneStep))) return undefined;
  if (secrets) {
    const folder = bridgeFolder(layout);
    const moved = Object.entries(values).map(([name, value]) => [name, value.replaceAll(layout.secrets, folder)]);
    const text = formatSettingsFile({ ...Object.fromEntries(moved), ANKA_PROXY_LOG_FILE: join(folder, 'bridge.log') });
    remove(folder);
    writeTree(folder, 0o700, new Map([...secrets, ['settings.env', contents(0o600, text)]]), account);
  }
  return toBridge(plist, program, secrets !== undefined);
}

/** Rotation renames files, so the service needs the folder too. One that the operator has made is left alone. */
function stageLog({ layout, logFile: path, isLogStated, account, handedOver }: Plan, switchover: Switchover): void {
  const usual = dirname(layout.logFile);
  const owner = entryAt(usual)?.uid;
  const isAnothers = layout.kind === 'daemon' && owner !== undefined && owner !== (account?.uid ?? 0);
  if (isAnothers) switchover.replace(usual, (staged) => writeTree(staged, 0o755, readTree(usual).tree, account));
  for (const folder of isLogStated ? [usual, dirname(path)] : [usual]) makeFolders(folder, 0o755, account);
  // Throws if the service could not write there.
  if (!handedOver && !isAnothers) asService(() => logFile(path));
}
