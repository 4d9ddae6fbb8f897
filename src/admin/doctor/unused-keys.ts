// Lists the keys and certificates that no setting names. A change leaves them behind, so that it can be taken back.
import { statSync } from 'node:fs';
import { basename } from 'node:path';
import type { Health } from '../../shared/contracts/health.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { pathsIn } from '../../shared/os/files.ts';
import { asServiceAccountIfUnsafe } from '../../shared/os/rights.ts';
import { INPUT_FILES, isCommand, NAMES, type Values } from '../../shared/settings/definitions.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { type Finding, hasFailed } from '../checks/findings.ts';
import { compareWithSettingsFile } from '../service/launchd/service.ts';
import { needsSudo } from '../sudo.ts';

/** The names that commands give to keys and certificates. `.pending` is the key of a `rotate` that did not finish. */
const KEY_OR_CERTIFICATE = /^[\w%.!~*'()-]+\.(pem|p12|pem\.pending)$/;

export interface FindingWithCommand extends Finding {
  /** The words of a command that carries out the remedy. */
  command?: string[];
}

/** `findings` are those of the installed settings. */
export function checkUnusedKeys(layout: Layout, findings: Finding[], health: Health | undefined): FindingWithCommand[] {
  const { values, settingsFile, errors } = new SettingsReader({ env: {}, file: layout.settings });
  if (!settingsFile || errors.length > 0) return [];
  const unused = unusedFiles(layout, values);
  if (unused.length === 0) return [];

  const names = unused.map((path) => basename(path)).join(', ');
  const finding = {
    check: 'unused keys',
    result: 'warning',
    detail: `no setting names these files in private/: ${names}`,
  } as const;
  // A session outlives a key that has been revoked, so only doctor's own handshake shows that the key works.
  if (findings.some(hasFailed) || !isSettled(layout, health))
    return [
      { ...finding, remedy: 'keep them until the service works with its present key, and no change is unfinished' },
    ];

  const reasons = ['to go back to an earlier key', 'to finish a `rotate`'];
  if (commandsIn(values).length > 0) reasons.push('for the key command');
  const command = [...(needsSudo(layout) ? ['sudo'] : []), 'rm', ...unused];
  return [{ ...finding, remedy: `keep any that you need ${reasons.join(', or ')}; this removes them all:`, command }];
}

function unusedFiles({ privateDir }: Layout, values: Values): string[] {
  const inUse = INPUT_FILES.flatMap((name) => identityOf(values[name]) ?? []);
  const commands = commandsIn(values);
  const isUsed = (path: string) =>
    inUse.includes(identityOf(path) ?? '') || commands.some((command) => command.includes(basename(path)));
  return pathsIn(privateDir)
    .filter((path) => KEY_OR_CERTIFICATE.test(basename(path)) && !isUsed(path))
    .sort();
}

const commandsIn = (values: Values) => NAMES.filter(isCommand).flatMap((name) => values[name] ?? []);

/** A setting may reach a file through a link, or spell its name in another case. */
function identityOf(path: string | undefined): string | undefined {
  if (!path) return undefined;
  try {
    const { dev, ino } = asServiceAccountIfUnsafe(path, () => statSync(path, { bigint: true }));
    return `${dev} ${ino}`;
  } catch {
    return undefined;
  }
}

/** The service runs the settings of the file, their login works at every server, and no change is under way. */
function isSettled(layout: Layout, health: Health | undefined): boolean {
  if (!health || health.reloadError || compareWithSettingsFile(layout, health) !== 'in force') return false;
  if (health.upstreams.some(({ state, pendingCredentials }) => state !== 'ready' || pendingCredentials)) return false;
  // A change that is running, or was killed, may still go back to the earlier key.
  return !pathsIn(layout.home).some((path) => path === layout.undo || basename(path).startsWith('change.lock'));
}
