import { chmodSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { logFile } from '../ops/log-file.ts';
import { asService, forOperator } from '../system/rights.ts';
import { contents, entryAt, makeFolders, readFile, readTree, type Tree, writeExactly, writeTree } from './files.ts';
import type { Plan } from './plan.ts';
import type { Part, Transaction } from './transaction.ts';

/** Puts every part that differs beside its place. Returns the files that it has added to the private folder. */
export function stage(plan: Plan, transaction: Transaction): string[] {
  const { layout, installed, program, plist, handedOver, account } = plan;
  const stageFile = (part: Part & keyof Plan['layout'], mode: number, bytes: Buffer | string) => {
    if (!holds(layout[part], bytes, mode)) transaction.stage(part, (path) => writeExactly(path, contents(mode, bytes)));
  };
  if (program) transaction.stage('program', (path) => writeTree(path, 0o755, program));
  stageFile('notice', 0o644, plan.notice);
  if (plist) stageFile('plist', 0o644, plist);
  prepareLog(plan, transaction);

  const copies = [...plan.copies].map(([name, bytes]) => [name, contents(0o600, bytes)] as const);
  if (handedOver) {
    const tree: Tree = new Map([...handedOver, ...copies, ['settings.env', contents(0o600, plan.text)]]);
    transaction.stage('secrets', (path) => writeTree(path, 0o700, tree, account));
    return [];
  }
  // The plan may be half an hour old.
  if (installed.settingsFile && !holds(layout.settings, installed.settingsFile.bytes))
    throw new Error(`${layout.settings} was edited meanwhile; run the command again`);
  forOperator(layout.secrets, () => chmodSync(layout.secrets, 0o700));
  stageFile('settings', 0o600, plan.text);
  const added = copies.filter(([name]) => !entryAt(join(layout.secrets, name)));
  for (const [name, file] of added) writeExactly(join(layout.secrets, name), file);
  return added.map(([name]) => join(layout.secrets, name));
}

/** Whether the plan leaves the program and the plist as they have been since `startedAt`. */
export function keepsJob({ layout, program, plist }: Plan, startedAt: number): boolean {
  const isAsStarted = (path: string, bytes: Buffer | string = '') =>
    holds(path, bytes) && (entryAt(path)?.ctimeMs ?? 0) < startedAt;
  return (
    isAsStarted(layout.plist, plist) &&
    [...(program ?? [])].every(([name, { read }]) => isAsStarted(join(layout.program, name), read?.()))
  );
}

function holds(path: string, bytes: Buffer | string, mode?: number): boolean {
  const entry = entryAt(path);
  const isSafe = mode === undefined || entry?.isSymbolicLink() || ((entry?.mode ?? 0) & 0o777) === mode;
  return entry !== undefined && isSafe && readFile(path).equals(Buffer.from(bytes));
}

/** Rotation renames files, so the service needs the folder too. One that the operator has made is left alone. */
function prepareLog({ layout, logFile: path, isLogStated, account, handedOver }: Plan, transaction: Transaction): void {
  const usual = dirname(layout.logFile);
  const owner = entryAt(usual)?.uid;
  const isAnothers = layout.kind === 'daemon' && owner !== undefined && owner !== (account?.uid ?? 0);
  if (isAnothers) transaction.stage('logs', (staged) => writeTree(staged, 0o755, readTree(usual).tree, account));
  for (const folder of isLogStated ? [usual, dirname(path)] : [usual]) makeFolders(folder, 0o755, account);
  // Throws if the service could not write there.
  if (!handedOver && !isAnothers) asService(() => logFile(path));
}
