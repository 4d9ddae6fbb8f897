// All that exists only for installations of earlier releases.
import { get } from 'node:http';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { STATUS_PATH } from '../../shared/auth/login.ts';
import type { Health, UpstreamHealth } from '../../shared/contracts/health.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { LIMITS } from '../../shared/limits.ts';
import { contents, entryAt, readText, remove, rename, writeExactly } from '../../shared/os/files.ts';
import type { Address } from '../../shared/settings/values.ts';
import { askOps, readHealthAt } from '../health-client.ts';
import { fromBridge } from './files/bridge.ts';
import type { InstalledProgram } from './launchd/program.ts';
import type { Reporter } from './options.ts';

// What they have left on disk

/** Version 0.1 builds a whole new installation beside the old one, and then moves the old one aside. */
export const siblingsOf = ({ home }: Layout): [previous: string, staged: string] => [`${home}.previous`, `${home}.new`];

/** For an upgrade by version 0.1 that was killed after it had moved the installation aside. */
export function restorePreviousHome(layout: Layout, { warn, onLastingChange }: Reporter): void {
  const [previous] = siblingsOf(layout);
  if (!entryAt(previous)) return;
  if (entryAt(layout.home)) {
    const problem = `an interrupted upgrade has left the earlier key and settings in ${previous}`;
    warn(`${problem}; remove that once the service works`);
  } else {
    rename(previous, layout.home);
    onLastingChange();
    warn('an earlier command was interrupted after it had moved the installation aside; that has been taken back');
  }
}

export const oldJournalOf = ({ home }: Layout): string => join(home, 'change.json');

export const removeOldJournal = (layout: Layout): void => remove(oldJournalOf(layout));

/** Version 0.2 unloaded the service first, and may have been killed before it loaded it again. */
export const wasLeftUnloaded = (layout: Layout): boolean => readText(oldJournalOf(layout)).includes('"action"');

/** Versions 0.2 and 0.3 left no list of renames. Each folder is put in its usual place, and the settings stay. */
export function finishChangeWithoutJournal(layout: Layout): void {
  const stagedAt = (path: string) => `${path}.change-new`;
  const keptAt = (path: string) => `${path}.change-old`;
  const folders = [layout.program, dirname(layout.logFile), layout.privateDir];
  const plist = readText(layout.plist);
  const isBridged = fromBridge(plist) !== plist;
  // A change of account that has begun is finished, as its parts work only together.
  if (isBridged || entryAt(keptAt(layout.privateDir))) {
    for (const path of [...folders, layout.serviceJson, layout.plist]) {
      if (!entryAt(stagedAt(path))) continue;
      if (entryAt(path)?.isDirectory()) rename(path, keptAt(path));
      rename(stagedAt(path), path);
    }
  }
  if (isBridged) writeExactly(layout.plist, contents(0o644, fromBridge(plist)));
  for (const path of folders) {
    if (!entryAt(path) && entryAt(keptAt(path))) rename(keptAt(path), path);
  }
}

// Their programs

/** Versions up to 0.3 have no manifest, so their code is searched. */
export function programWithoutManifest({ program }: Layout): InstalledProgram | undefined {
  const code = readText(join(program, 'dist/serve.js'));
  if (!code) return undefined;
  return {
    version: /name: "anka-auth-proxy",\s+version: "([\w.+-]+)"/.exec(code)?.[1],
    knows: (setting) => code.includes(setting),
  };
}

/** Such a version must not be run by root on settings that another account can write. */
export const keepsRootsRights = ({ version }: InstalledProgram): boolean => version === '0.1.0' || version === '0.2.0';

// Their health

/** Version 0.1 reloads only credentials, and says neither when it has nor whether a pull is under way. */
export const isOldestVersion = (health: Health): boolean => health.reloads === undefined;

/** Versions up to 0.3 say only whether they hold a session now. */
export const hasLoggedIn = (upstream: UpstreamHealth | undefined): boolean =>
  upstream?.hasLoggedIn ?? Boolean(upstream?.credential);

/** Whether version 0.1 has lately moved much data. The first look takes all bytes so far to be recent. */
export function watchByteCount(ops: Address): (health: Health) => Promise<boolean> {
  let bytes = 0;
  let movedAt: number | undefined;
  return async ({ transfers }) => {
    const metrics = await askOps(ops, '/metrics').catch(() => '');
    const counts = [...metrics.matchAll(/^anka_proxy_bytes_total\{.*listener="registry".*\} (\S+)$/gm)];
    const total = counts.reduce((sum, [, count]) => sum + Number(count), 0);
    const isLarge = transfers.some(
      (each) => each.listener === 'registry' && Math.max(each.bytes, each.totalBytes ?? 0) >= LIMITS.largeBodyBytes,
    );
    if (isLarge || total - bytes >= LIMITS.largeBodyBytes) {
      bytes = total;
      movedAt = performance.now();
    }
    return movedAt !== undefined && performance.now() - movedAt < LIMITS.underWayMs;
  };
}

/** No controller has this route, so asking for it reserves no task. */
const HARMLESS_QUEUE_PATH = '/queue/anka-auth-proxy-check';

/**
 * Versions up to 0.4, whose health lacks `draining`, cannot be asked to check their servers. But they check the one
 * that fails a request, so each listener is sent one. They may answer it before that check has ended, so this then waits
 * a moment for `hasNoticed`.
 */
export async function promptHealthCheck(
  ops: Address,
  { listeners, draining }: Health,
  hasNoticed: (health: Health) => boolean,
): Promise<void> {
  if (draining !== undefined) return;
  const { registry, queue } = listeners;
  const urls = [registry && registry + STATUS_PATH.registry, queue && queue + HARMLESS_QUEUE_PATH];
  const options = { agent: false, signal: AbortSignal.timeout(LIMITS.healthMs) };
  const request = (url: string) =>
    new Promise((resolve) => get(url, options, (reply) => resolve(reply.resume())).on('error', resolve));
  await Promise.all(urls.map((url) => url && request(url)));

  const deadline = performance.now() + LIMITS.healthMs;
  while (performance.now() < deadline) {
    const health = await readHealthAt(ops).catch(() => undefined);
    if (!health || hasNoticed(health)) return;
    await sleep(LIMITS.pollMs);
  }
}
